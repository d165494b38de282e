import { rmSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { MAIN } from '../support/command.js';
import { postResponse, sessionOf } from '../support/flows.js';
import { MockIdp, samlAttribute } from '../support/mock-peers.js';
import { eventually } from '../support/net.js';
import { filePeer, Site, sp } from '../support/site.js';
import { loggedCause } from './tools/requests.js';

test('on a full disk the embedded store returns 503, refuses logins, keeps its sessions, and recovers by itself', async () => {
  const peer = new MockIdp('idp');
  const objects = [sp({ peerSamlMetadataIds: ['idp'], allowUnsolicitedResponses: true }), filePeer('idp')];
  const site = await Site.create(objects, {
    files: { ...peer.files(), 'disk/empty': '' },
    server: { store: { directory: 'disk/state' } },
  });
  // The disk is a small tmpfs in a private mount namespace, so it disappears when the server process exits.
  const script = `mount -t tmpfs -o size=3m tmpfs ${site.folder.path('disk')} && exec "$@"`;
  await site.spawn({
    command: ['unshare', '--map-root-user', '--mount', 'sh', '-c', script, 'sh', process.execPath, MAIN],
  });
  const fillerFile = `/proc/${site.process.child.pid}/root${site.folder.path('disk/ballast')}`;
  const logIn = async () => {
    const agent = site.agent();
    const xml = peer.login({ sp: site.sp }, { statement: samlAttribute('large', 'x'.repeat(50_000)) });
    return { agent, page: await postResponse(site, agent, xml), session: await sessionOf(agent, site.sp) };
  };
  const readiness = async () => (await site.agent().get(`${site.url}/readyz`)).status;
  const earlier = await logIn();

  expect(() => writeFileSync(fillerFile, Buffer.alloc(4_000_000))).toThrow('ENOSPC');
  const refused = await eventually(async () => {
    const attempt = await logIn();
    return attempt.page.status !== 200 && attempt;
  });
  expect([refused.page.status, refused.session, await readiness()]).toEqual([503, undefined, 503]);
  expect((await loggedCause(site, refused.page)).msg).toMatch(/No space left|error/i);
  expect(await sessionOf(earlier.agent, site.sp)).toMatchObject({ userId: 'alice' });

  rmSync(fillerFile);
  await eventually(async () => (await logIn()).session);
  expect([await readiness(), await site.stop()]).toEqual([200, 0]);
});
