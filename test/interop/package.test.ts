import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Agent } from '../support/agent.js';
import { mustRun, PROJECT, serve } from '../support/command.js';
import { Folder } from '../support/files.js';
import { freePort } from '../support/net.js';
import { tarball } from './tools/package.js';

test.each([
  ['npm pack', tarball],
  ['a git URL', () => `git+file://${PROJECT}`],
])('installed from %s, init and serve work outside the checkout', { timeout: 300_000 }, async (_, source) => {
  const folder = new Folder({ 'package.json': { private: true } });
  await mustRun('npm', ['install', '--prefer-offline', await source()], { cwd: folder.root });
  const [command, port] = [folder.path('node_modules/.bin/signet'), await freePort()];
  await mustRun(command, ['init', '--port', String(port)], { cwd: folder.root });
  await serve(folder.path('config'), { command: [command] });
  const page = await new Agent().logIn(`http://localhost:${port}/saml-sp/login`, { password: 'signet-demo' });
  expect(page.body).toContain('alice@example.org');
  expect(readdirSync(folder.path('node_modules/signet-saml/config'))).toEqual(['schema']);
});
