// Makes dist/lib/, which is what an application gets from `import` and from `require`. docs/architecture.md explains it.
import * as fs from 'node:fs';
import { basename, dirname, isAbsolute, join, resolve } from 'node:path';
import { rolldown } from 'rolldown';

const manifest = JSON.parse(fs.readFileSync('package.json', 'utf8'));

/** The names of the entry points in src/, such as `index`. */
const ENTRIES = Object.values(manifest.exports).flatMap(
  (target) => target.require?.default.match(/(\w+)\.cjs$/)[1] ?? [],
);

/**
 * These dependencies are copied in. Jest cannot load cel-js, which is only an ES module, and esbuild cannot follow the
 * UMD files of jsonc-parser. All others stay outside, so that an application gets their security updates from npm.
 */
const COPIED = ['@marcbachmann/cel-js', 'jsonc-parser'];
const NATIVE = ['lmdb', 'pkcs11js'];
const ES_MODULE_MARK = "Object.defineProperty(exports, '__esModule', { value: true });";
const SUPPORT = 'bundler-support.cjs';

/** Rewrites the places where Signet's own code loads something, so that an application's bundler does the right thing. */
const loading = {
  name: 'loading',
  transform(code, file) {
    if (file.endsWith(join('util', 'installed.js')))
      return code.replace('createRequire(import.meta.url)', '__support.installedRequire()');
    const rewritten = code.replaceAll(/createRequire\(import\.meta\.url\)(?=\('[^'.]+[^']*'\))/g, 'require');
    if (rewritten.includes('import.meta'))
      this.error(`${file} uses import.meta, which a bundle does not have. See "Load a package" in CONTRIBUTING.md.`);
    return rewritten;
  },
  renderChunk(code) {
    const rewritten = code.replaceAll(/(?<![\w.$])require\("([^".][^"]*)"\)/g, (call, name) =>
      NATIVE.includes(name) ? `__support.installedRequire()("${name}")` : `__support.withNodeModules(() => ${call})`,
    );
    return `"use strict";\nconst __support = require("./${SUPPORT}");\n${rewritten}`;
  },
};

/** Copies a declaration file and those that it imports, as CommonJS declarations, which every `module` setting reads. */
function copyDeclarations(from, to, name) {
  const target = join(to, `${name}.d.cts`);
  if (fs.existsSync(target)) return;
  const relativeImport = /((?:from |import ?\(?)['"])(\.\.?\/[^'"]+)\.js(?=['"])/g;
  const text = fs.readFileSync(join(from, `${name}.d.ts`), 'utf8');
  fs.mkdirSync(dirname(target), { recursive: true });
  fs.writeFileSync(target, text.replaceAll(relativeImport, '$1$2.cjs'));
  for (const [, , imported] of text.matchAll(relativeImport)) copyDeclarations(from, to, join(dirname(name), imported));
}

function licenceOf(name) {
  const folder = join('node_modules', name);
  const file = fs.readdirSync(folder).find((each) => /^licen[cs]e/i.test(each));
  const { version } = JSON.parse(fs.readFileSync(join(folder, 'package.json'), 'utf8'));
  return `${name} ${version}\n\n${fs.readFileSync(join(folder, file), 'utf8')}`;
}

/** `compiled` is the folder with tsc's output. */
export async function buildLibrary(compiled) {
  const folder = join(compiled, 'lib');
  const bundle = await rolldown({
    input: Object.fromEntries(ENTRIES.map((name) => [name, resolve(compiled, `${name}.js`)])),
    cwd: resolve(compiled),
    platform: 'node',
    external: (name) => !name.startsWith('.') && !isAbsolute(name) && !COPIED.includes(name),
    resolve: { mainFields: ['module', 'main'] },
    plugins: [loading],
  });
  const { output } = await bundle.write({
    dir: resolve(folder),
    format: 'cjs',
    entryFileNames: '[name]-code.cjs',
    // A chunk can be named after the staging folder, whose name is random.
    chunkFileNames: ({ name }) => `${name === basename(compiled) ? 'shared' : '[name]'}-[hash].cjs`,
    // Jest refuses import() unless Node runs with a flag.
    dynamicImportInCjs: false,
    comments: { legal: true, annotation: false, jsdoc: false },
  });
  await bundle.close();
  fs.copyFileSync(join('scripts', SUPPORT), join(folder, SUPPORT));
  fs.writeFileSync(join(folder, 'THIRD-PARTY-LICENSES.txt'), COPIED.map(licenceOf).join('\n\n'));
  for (const { name, fileName, exports } of output.filter(({ isEntry }) => isEntry)) {
    // This file is kept short, because Node scans the whole of a CommonJS file that an ES module imports.
    const assignments = exports.map((each) => `exports.${each} = code.${each};`);
    const header = ["'use strict';", `const code = require('./${fileName}');`, ES_MODULE_MARK];
    fs.writeFileSync(join(folder, `${name}.cjs`), [...header, ...assignments, ''].join('\n'));
    // The ES module only passes on the CommonJS exports, so an application that uses both has one copy of each class.
    fs.writeFileSync(join(folder, `${name}.js`), `export { ${exports.join(', ')} } from './${name}.cjs';\n`);
    fs.writeFileSync(join(folder, `${name}.d.ts`), `export * from './types/${name}.cjs';\n`);
    copyDeclarations(compiled, join(folder, 'types'), name);
  }
}
