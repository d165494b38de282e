import { existsSync, readdirSync } from 'node:fs';
import { mustRun, PROJECT } from '../../support/command.js';
import { Folder } from '../../support/files.js';

export async function tarball() {
  const folder = new Folder();
  // The build script is skipped, because the suite has just built dist/ and other tests are running from it.
  await mustRun('npm', ['pack', '--ignore-scripts', '--pack-destination', folder.root], { cwd: PROJECT });
  return folder.path(readdirSync(folder.root)[0]);
}

/** Returns a new project with the packages of `test/interop/apps/NAME` and the packed Signet. */
export async function projectWithTarball(name: string) {
  const app = `${PROJECT}test/interop/apps/${name}`;
  if (!existsSync(`${app}/node_modules`)) throw new Error(`Run npm ci --ignore-scripts --prefix ${app}`);
  const folder = new Folder();
  await mustRun('cp', ['-a', `${app}/.`, folder.root]);
  await mustRun('npm', ['install', '--prefer-offline', '--ignore-scripts', '--no-audit', await tarball()], {
    cwd: folder.root,
  });
  return folder;
}
