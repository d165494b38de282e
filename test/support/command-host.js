// Runs the built command repeatedly in one process, which saves half a second of module loading per run.
import crypto from 'node:crypto';
import { syncBuiltinESMExports } from 'node:module';
import { Readable, Writable } from 'node:stream';
import { quickRsaKey } from './quick-rsa.js';

const { generateKeyPairSync } = crypto;
crypto.generateKeyPairSync = (type, options) =>
  options?.modulusLength === 2048 ? { privateKey: quickRsaKey() } : generateKeyPairSync(type, options);
syncBuiltinESMExports();

const environment = { ...process.env };
let runs = 0;

process.on('disconnect', () => process.exit());
process.on('message', async ({ args, input, env, cwd }) => {
  const output = { stdout: [], stderr: [] };
  const streams = {
    stdin: Readable.from([Buffer.from(input)]),
    stdout: new Writable({ write: (chunk, _, done) => (output.stdout.push(chunk), done()) }),
    stderr: new Writable({ write: (chunk, _, done) => (output.stderr.push(chunk), done()) }),
  };
  for (const [name, value] of Object.entries(streams)) Object.defineProperty(process, name, { value });
  for (const name of Object.keys(process.env)) delete process.env[name];
  for (const [name, value] of Object.entries({ ...environment, ...env }))
    if (value !== undefined) process.env[name] = value;
  process.chdir(cwd);
  Object.assign(process, { argv: [process.execPath, 'signet', ...args], exitCode: 0 });
  await import(`../../dist/cli/run.js?${runs++}`);
  const [stdout, stderr] = [output.stdout, output.stderr].map((chunks) => Buffer.concat(chunks).toString());
  process.send({ status: process.exitCode, stdout, stderr });
});
