import { fileURLToPath } from 'node:url';
import { mustRun } from '../../support/command.js';
import type { Folder } from '../../support/files.js';

/** Calls the functions of a driver beside this file. Each call is one process, working in the peer's folder. */
export function pythonDriver(file: string, folder: Folder, settings: object) {
  const script = fileURLToPath(new URL(file, import.meta.url));
  return async (name: string, args = {}) => {
    const options = { input: JSON.stringify({ settings, args }), cwd: folder.root, env: { no_proxy: '127.0.0.1' } };
    // Debian's modules belong to Debian's interpreter, which may not be the first on the PATH.
    return (await mustRun('/usr/bin/python3', ['-B', script, name], options)).json();
  };
}
