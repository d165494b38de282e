import { readdirSync } from 'node:fs';
import { mustRun, PROJECT } from '../../support/command.js';
import { Folder } from '../../support/files.js';

export async function tarball() {
  const folder = new Folder();
  // The build script is skipped, because the suite has just built dist/ and other tests are running from it.
  await mustRun('npm', ['pack', '--ignore-scripts', '--pack-destination', folder.root], { cwd: PROJECT });
  return folder.path(readdirSync(folder.root)[0]);
}
