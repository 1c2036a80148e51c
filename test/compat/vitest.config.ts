import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/compat/*.test.ts'],
    globalSetup: ['test/compat/setup.ts'],
    setupFiles: ['test/support/seed.ts'],
    // Node.js loads both libraries as they were built, as it would for an application.
    server: { deps: { external: [/\/dist\//] } },
    testTimeout: 120_000,
    hookTimeout: 60_000,
    maxWorkers: 2,
  },
});
