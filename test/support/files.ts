import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';

const cleanUps: (() => unknown)[] = [];

/** Registers a clean-up to run when the test file ends. Clean-ups run in reverse order of registration. */
export const atEnd = (cleanUp: () => unknown) => void cleanUps.unshift(cleanUp);

export async function runCleanUps() {
  for (const cleanUp of cleanUps.splice(0)) await cleanUp();
}

/** A temporary folder. Content that is not a string or a Buffer is written as JSON. */
export class Folder {
  readonly root = mkdtempSync(join(tmpdir(), 'signet-test-'));

  constructor(files: Record<string, unknown> = {}) {
    atEnd(() => rmSync(this.root, { recursive: true, force: true }));
    for (const [name, content] of Object.entries(files)) this.write(name, content);
  }

  path(name: string) {
    return join(this.root, name);
  }

  write(name: string, content: unknown) {
    mkdirSync(dirname(this.path(name)), { recursive: true });
    writeFileSync(
      this.path(name),
      typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content, null, 2),
    );
    return this.path(name);
  }

  read(name: string) {
    return readFileSync(this.path(name), 'utf8');
  }

  editJson(name: string, edit: (value) => unknown) {
    const value = JSON.parse(this.read(name));
    edit(value);
    this.write(name, value);
  }
}
