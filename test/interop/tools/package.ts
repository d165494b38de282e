import { readdirSync } from 'node:fs';
import { mustRun, PROJECT } from '../../support/command.js';
import { Folder } from '../../support/files.js';

export async function tarball() {
  const folder = new Folder();
  // The suite has just built it, and other tests run from dist/.
  await mustRun('npm', ['pack', '--ignore-scripts', '--pack-destination', folder.root], { cwd: PROJECT });
  return folder.path(readdirSync(folder.root)[0]);
}
