#!/usr/bin/env node
// SIGHUP is ignored before anything is loaded, so that a reload requested during the start does not end the process.
if (process.argv[2] === 'serve') process.on('SIGHUP', () => undefined);

await import('./run.js');
