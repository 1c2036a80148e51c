import { defineConfig } from 'vitest/config';

/** `--mode screenshot` takes the README's picture instead of testing. */
export default defineConfig(({ mode }) => ({
  test: {
    include: [mode === 'screenshot' ? 'test/browser/screenshot.ts' : 'test/browser/**/*.test.ts'],
    fileParallelism: false,
    testTimeout: 90_000,
    hookTimeout: 90_000,
    expect: { poll: { timeout: 20_000, interval: 100 } },
    reporters: ['verbose'],
  },
}));
