import { defineConfig } from 'vitest/config';

const suite = (name: string, options = {}) => ({
  test: {
    name,
    include: [`test/${name}/**/*.test.ts`],
    setupFiles: 'test/support/each-file.ts',
    testTimeout: 60_000,
    hookTimeout: 120_000,
    ...options,
  },
});

export default defineConfig({
  test: {
    maxWorkers: 2,
    projects: [
      // Its files share their workers’ modules and keys, which take longer to load and make than most tests to run.
      suite('unit', { isolate: false }),
      suite('corpus'),
      suite('browser', { fileParallelism: false }),
      suite('interop', { fileParallelism: false }),
    ],
  },
});
