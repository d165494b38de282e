import { fileURLToPath } from 'node:url';
import { mustRun } from '../../support/command.js';
import type { Folder } from '../../support/files.js';

/** Calls the functions of a Python script in this directory. Each call runs one process in the peer's folder. */
export function pythonDriver(file: string, folder: Folder, settings: object) {
  const script = fileURLToPath(new URL(file, import.meta.url));
  return async (name: string, args = {}) => {
    const options = { input: JSON.stringify({ settings, args }), cwd: folder.root, env: { no_proxy: '127.0.0.1' } };
    // Debian's Python modules are installed only for Debian's interpreter, which may not be the first on the PATH.
    return (await mustRun('/usr/bin/python3', ['-B', script, name], options)).json();
  };
}
