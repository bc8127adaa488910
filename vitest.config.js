import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.js'],
    globalSetup: ['test/support/build.js', 'test/rig/global-setup.js'],
    // Tests mostly wait on servers, so three files at a time fit even on two cores.
    maxWorkers: 3,
    testTimeout: 120_000,
    hookTimeout: 300_000,
    teardownTimeout: 60_000,
  },
});
