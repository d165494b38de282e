import { defineConfig } from 'vitest/config';

const suite = (name: string, options = {}) => ({
  test: { name, include: [`test/${name}/**/*.test.ts`], testTimeout: 60_000, hookTimeout: 120_000, ...options },
});

export default defineConfig({
  test: {
    maxWorkers: 2,
    projects: [
      suite('unit'),
      suite('corpus'),
      suite('browser', { fileParallelism: false }),
      suite('interop', { fileParallelism: false }),
    ],
  },
});
