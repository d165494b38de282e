import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

const LAST_BUILD = 'build/fingerprint';
const BUILD_SCRIPTS = ['build.js', 'build-library.js', 'bundler-support.cjs'].map((name) => join('scripts', name));

const filesIn = (folder) =>
  fs.readdirSync(folder, { recursive: true }).filter((name) => fs.statSync(join(folder, name)).isFile());

function digestOf(folder, ...more) {
  const hash = createHash('sha256');
  for (const file of [...filesIn(folder).map((name) => join(folder, name)), ...more.filter(fs.existsSync)].sort())
    hash.update(`${file}\0`).update(fs.readFileSync(file));
  return hash.digest('hex');
}

/**
 * Compiles into a staging folder and renames each file into dist/, so that a process running from dist/ never reads a
 * partly written file.
 */
async function build(sources) {
  const staging = fs.mkdtempSync('build/dist-');
  const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
  const { status } = spawnSync(process.execPath, [tsc, '--outDir', staging], { stdio: 'inherit' });
  if (status === 0) {
    await (await import('./build-library.js')).buildLibrary(staging);
    fs.chmodSync(join(staging, 'cli/main.js'), 0o755);
    const built = filesIn(staging);
    for (const name of built) {
      fs.mkdirSync(dirname(join('dist', name)), { recursive: true });
      fs.renameSync(join(staging, name), join('dist', name));
    }
    // Remove the output of deleted source files, so that it does not end up in the package.
    for (const name of filesIn('dist')) if (!built.includes(name)) fs.rmSync(join('dist', name), { force: true });
    fs.writeFileSync(LAST_BUILD, sources + digestOf('dist'));
  } else process.exitCode = 1;
  fs.rmSync(staging, { recursive: true });
}

for (const folder of ['build', 'dist']) fs.mkdirSync(folder, { recursive: true });
// Skip the build if neither the sources nor dist/ have changed since the last one.
const sources = digestOf('src', 'tsconfig.json', 'package.json', 'package-lock.json', ...BUILD_SCRIPTS);
if (!fs.existsSync(LAST_BUILD) || fs.readFileSync(LAST_BUILD, 'utf8') !== sources + digestOf('dist'))
  await build(sources);
