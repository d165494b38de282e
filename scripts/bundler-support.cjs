// The build copies this file into dist/lib/. It lets the files there work both as installed and inside an
// application's bundle. See docs/bundling.md.
'use strict';

/** A bundler gives this code the name of the bundle, or no file name at all. */
const isInstalled = typeof __filename === 'string' && __filename.endsWith('bundler-support.cjs');

/**
 * Runs `load`, which is one call of `require`. An ES module has no `require`, so in an ESM bundle esbuild looks for a
 * global one whenever CommonJS code asks for a module of Node's. That global exists only during this synchronous call,
 * and supplies nothing but Node's own modules.
 */
exports.withNodeModules = (load) => {
  if (isInstalled || 'require' in globalThis) return load();
  globalThis.require = (name) => {
    const builtIn = process.getBuiltinModule(name);
    if (builtIn) return builtIn;
    throw Object.assign(new Error(`Cannot find module '${name}' in the bundle`), { code: 'MODULE_NOT_FOUND' });
  };
  try {
    return load();
  } finally {
    delete globalThis.require;
  }
};

/** Returns a `require` that bundlers do not follow, for native modules and the files of workers. */
exports.installedRequire = () => {
  if (!isInstalled) throw new Error('signet-saml is part of a bundle');
  return process.getBuiltinModule('node:module').createRequire(__filename);
};
