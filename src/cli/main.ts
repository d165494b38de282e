#!/usr/bin/env node
// SIGHUP asks the server to reload its configuration, but by default it ends a process. It is ignored until the server
// installs its own handler, and the import below is dynamic so that this line runs before any module loads.
if (process.argv[2] === 'serve') process.on('SIGHUP', () => undefined);

await import('./run.js');
