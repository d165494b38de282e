import { mustRun, PROJECT } from '../../support/command.js';
import { Folder } from '../../support/files.js';

/**
 * The commits that wrote version 1 of the stored formats: `first` for Redis and the files, and `embeddedStore` for the
 * embedded store.
 */
export const RELEASES = { first: '0a8b8ba', embeddedStore: '06d6abb' };

/** Builds a release from the git history, with its own dependencies, and returns the command that runs it. */
export async function releasedCommand(commit: string) {
  const folder = new Folder();
  await mustRun('git', ['archive', '--output', folder.path('source.tar'), commit], { cwd: PROJECT });
  await mustRun('tar', ['-xf', 'source.tar'], { cwd: folder.root });
  await mustRun('npm', ['ci', '--prefer-offline', '--no-audit'], { cwd: folder.root });
  return [process.execPath, folder.path('dist/cli/main.js')];
}
