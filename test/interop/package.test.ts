import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Agent } from '../support/agent.js';
import { mustRun, PROJECT, run, serve } from '../support/command.js';
import { Folder } from '../support/files.js';
import { freePort } from '../support/net.js';
import { tarball } from './tools/package.js';

test.each([
  ['npm pack', tarball],
  ['a git URL', () => `git+file://${PROJECT}`],
])(
  'installed from %s, with no compiler, init and serve work outside the checkout',
  { timeout: 300_000 },
  async (_, source) => {
    const folder = new Folder({ 'package.json': { private: true } });
    await mustRun('npm', ['install', '--prefer-offline', await source()], { cwd: folder.root, env: { CXX: 'false' } });
    const command = folder.path('node_modules/.bin/signet');
    const port = await freePort();
    await mustRun(command, ['init', '--port', String(port)], { cwd: folder.root });
    await serve(folder.path('config'), { command: [command] });
    const page = await new Agent().logIn(`http://localhost:${port}/saml-sp/login`, { password: 'signet-demo' });
    expect(page.body).toContain('alice@example.org');
    expect(readdirSync(folder.path('node_modules/signet-saml/config'))).toEqual(['schema']);

    folder.write('config/hsm.json', [
      { type: 'Keystore', key: 'hsm', pkcs11: { library: 'libsofthsm2.so', tokenLabel: 'signet' } },
      {
        type: 'SamlSPEndpoint',
        key: 'other',
        contextPath: '/other',
        keystore: { keystoreId: 'hsm', keystorePassword: '1234' },
      },
    ]);
    expect((await run(command, ['check', '--json'], { cwd: folder.root })).json().problems).toMatchObject([
      { code: 'HSM_MODULE_MISSING', message: expect.stringContaining('pkcs11js') },
    ]);
  },
);
