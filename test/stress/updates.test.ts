import { expect, test } from 'vitest';
import { mustRun, PROJECT } from '../support/command.js';
import { pemKeystore, tenant } from '../support/library.js';
import { MockIdp } from '../support/mock-peers.js';

const acme = new MockIdp('acme');

test('signet.update does not retain earlier configurations in memory', async () => {
  const script = `import { createSignet } from 'signet-saml';
    const [template, config] = [${JSON.stringify(JSON.stringify(tenant('KEY', acme, { keystore: { keystoreId: 'keys' } })))}, [${JSON.stringify(pemKeystore('keys'))}]];
    const add = () => config.push(...JSON.parse(template.replaceAll('KEY"', 't' + config.length + '"')));
    while (config.length < 600) add();
    const signet = await createSignet({ config });
    const heapAfter = async (updates) => {
      while (updates--) await signet.update((add(), config));
      gc();
      return process.memoryUsage().heapUsed;
    };
    console.log((-(await heapAfter(30)) + (await heapAfter(60))) / 60);
    await signet.close();`;
  const { stdout } = await mustRun(process.execPath, ['--expose-gc', '--input-type=module', '-e', script], {
    cwd: PROJECT,
  });
  expect(Number(stdout)).toBeLessThan(50_000);
});
