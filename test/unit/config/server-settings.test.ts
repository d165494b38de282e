import { expect, test } from 'vitest';
import { signet } from '../../support/command.js';
import { idpAndSp, Site } from '../../support/site.js';

const check = async (server) => {
  const { folder, port } = await Site.create([]);
  folder.write('server.json', { type: 'Server', listen: { port }, ...server });
  return (await signet(['check', '--json', '--config', folder.root])).json().problems.map(({ property }) => property);
};

test.each([
  [{ trustProxy: '0.0.0.0/0' }, 'trustProxy'],
  [{ trustProxy: ['10.0.0.0/8', '::/0'] }, 'trustProxy'],
  [{ listen: { port: 65_535 }, admin: {} }, 'admin.port'],
  [{ listen: { host: '0.0.0.0', port: 9000 }, admin: { port: 9000 } }, 'admin.port'],
  [{ listen: { host: '192.0.2.1' } }, 'listen.host'],
  [{ store: {} }, 'store'],
  [{ store: { directory: 'state', url: 'redis://127.0.0.1' } }, 'store.url'],
  [{ store: { url: 'redis://:%ff@127.0.0.1' } }, 'store.url'],
  [{ store: { cluster: { nodes: ['127.0.0.1'] } } }, 'store.cluster.nodes[0]'],
  [{ store: { url: 'rediss://127.0.0.1', keyFile: 'main.json' } }, 'store.keyFile'],
])('check reports server settings that would prevent startup: %j', async (server, property) =>
  expect(await check(server)).toEqual([property]),
);

test('a failed reload changes nothing, even when it fails in the onChange listener', async () => {
  const site = await Site.start(idpAndSp());
  const before = site.config.current;
  site.folder.editJson('server.json', (server) =>
    Object.assign(server, { trustProxy: '0.0.0.0/0', log: { level: 'silent' } }),
  );
  await expect(site.reload()).rejects.toThrow('trustProxy');
  site.folder.editJson('server.json', (server) => (server.trustProxy = 1));
  site.config.onChange = () => JSON.parse('{');
  await expect(site.reload()).rejects.toThrow('cannot be applied');
  expect(site.config.current).toBe(before);
  await site.agent().logIn(`${site.sp}/login`);
  expect(site.logs.at(-1).event).toBe('login');
});

test('the path of publicUrl is served with and without its trailing slash', async () => {
  const site = await Site.start(idpAndSp(), { server: { publicUrl: 'https://sso.invalid/auth' } });
  for (const path of ['/auth', '/auth/', '/'])
    expect((await site.agent().get(`https://sso.invalid${path}`)).body).toContain('SAML endpoints');
});
