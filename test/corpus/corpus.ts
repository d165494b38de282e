import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PROJECT } from '../support/command.js';

const ROOT = process.env.SIGNET_CORPUS ?? join(PROJECT, '../shared/corpus');

/** One folder of public test files, read in place. A missing one fails the suite. */
export function corpus(folder: string) {
  const path = (name: string) => join(ROOT, folder, name);
  const read = (name: string) => readFileSync(path(name));
  return { path, read, manifest: JSON.parse(read('manifest.json').toString()) };
}
