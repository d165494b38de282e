import { afterAll, vi } from 'vitest';
import { runCleanUps } from './files.js';

afterAll(async () => {
  await runCleanUps();
  vi.restoreAllMocks();
});
