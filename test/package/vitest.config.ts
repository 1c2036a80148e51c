import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/package/**/*.test.ts'],
    testTimeout: 120_000,
    // An install from git fetches the development dependencies too, and builds.
    hookTimeout: 600_000,
    reporters: ['verbose'],
  },
});
