import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Agent } from '../../support/agent.js';
import { PROJECT, serve, signet } from '../../support/command.js';
import { expectRefusal, idpSite, requestUrl, responseFor, sessionOf, spSite, tryLogin } from '../../support/flows.js';
import { Folder } from '../../support/files.js';
import { chain, crlFile, issue, key, keystoreFile } from '../../support/keys.js';
import { keyDescriptor, MockIdp, MockSp } from '../../support/mock-peers.js';
import { freePort } from '../../support/net.js';
import { filePeer, keystore, Site, sp } from '../../support/site.js';

const { root, intermediate, leaf } = chain('signer');
const idp = new MockIdp('idp', { signing: leaf });
const anchoredAt = (...pairs) => ({ keys: keyDescriptor('signing', pairs) });
const signedBy =
  (pair, options = {}) =>
  (to) =>
    idp.response(to, new MockIdp('', { signing: pair }).sign(idp.assertion(to), 'Assertion', options));
const sibling = issue('sibling', { issuer: intermediate, privateKey: key('sibling').privateKey });

test.each([[root], [intermediate]])(
  'certPathValidationEnabled accepts a chain in the signature’s KeyInfo, in any order, that leads to a listed CA (%#)',
  async (anchor) => {
    const site = await spSite(idp, { metadata: anchoredAt(anchor) });
    const shuffled = signedBy(leaf, { certificates: leaf.chain.toReversed() });
    expectRefusal(await tryLogin(site, shuffled), 'SIGNER_UNTRUSTED');
    await site.change('SamlMetadata', 'idp', { overrides: { certPathValidationEnabled: true } });
    expect((await tryLogin(site, shuffled)).session.userId).toBe('alice');
  },
);

test('signerSubjects and CRLs take effect at once, whatever was cached', async () => {
  const site = await spSite(idp, { sp: { certPathValidationEnabled: true }, metadata: anchoredAt(intermediate) });
  expect((await tryLogin(site, signedBy(sibling))).session.userId).toBe('alice');
  site.folder.write('ca.crl', crlFile(intermediate));
  await site.change('SamlMetadata', 'idp', { signerSubjects: ['CN=signer'], crlFiles: ['ca.crl'] });
  expectRefusal(await tryLogin(site, signedBy(sibling)), 'SIGNER_SUBJECT_MISMATCH');
  expect((await tryLogin(site, signedBy(leaf))).session.userId).toBe('alice');
  site.folder.write('ca.crl', crlFile(intermediate, { revoked: [leaf] }));
  await site.reload();
  expectRefusal(await tryLogin(site, signedBy(leaf)), 'CERTIFICATE_REVOKED');
});

test('of a chain in one KeyDescriptor, only the end-entity certificate is trusted', async () => {
  const site = await spSite(idp, {
    sp: { certPathValidationEnabled: true },
    metadata: anchoredAt(root, leaf, intermediate),
  });
  expect((await tryLogin(site, signedBy(leaf))).session.userId).toBe('alice');
  expectRefusal(await tryLogin(site, signedBy(sibling)), 'SIGNER_UNTRUSTED');
});

test('two peers may share a CA only with signerSubjects', async () => {
  const other = new MockIdp('other', { signing: sibling });
  const files = { ...idp.files(anchoredAt(intermediate)), ...other.files(anchoredAt(intermediate)) };
  const start = (peerSettings) =>
    Site.start(
      [
        sp({ peerSamlMetadataIds: ['idp', 'other'], qualifyUserIds: true, certPathValidationEnabled: true }),
        filePeer('idp', peerSettings),
        filePeer('other', { signerSubjects: ['CN=sibling'] }),
      ],
      { files },
    );
  await expect(start({})).rejects.toThrow('ANCHOR_SHARED');
  expectRefusal(
    await tryLogin(await start({ signerSubjects: ['CN=signer'] }), signedBy(sibling), `?idp=${idp.entityId}`),
    'SIGNER_SUBJECT_MISMATCH',
  );
});

test('a peer whose CA is below another peer’s trust anchor causes a warning if that peer has no signerSubjects', async () => {
  const other = new MockIdp('other', { signing: sibling });
  const objects = [
    sp({ peerSamlMetadataIds: ['idp', 'other'], qualifyUserIds: true, certPathValidationEnabled: true }),
    filePeer('idp'),
    filePeer('other'),
  ];
  const site = await Site.start(objects, {
    files: { ...idp.files(anchoredAt(root)), ...other.files(anchoredAt(intermediate)) },
  });
  expect(site.logs).toContainEqual(
    expect.objectContaining({ code: 'ANCHOR_SHARED', msg: expect.stringContaining(`anchors ${idp.entityId}`) }),
  );
});

test('a Redirect signature from a peer that publishes only a CA is refused with REDIRECT_NEEDS_CERTIFICATE', async () => {
  const peer = new MockSp('sp', { signing: leaf });
  const site = await idpSite(peer, { idp: { certPathValidationEnabled: true }, metadata: anchoredAt(intermediate) });
  expect((await site.agent().get(requestUrl(site, peer, { signer: leaf }))).code).toBe('REDIRECT_NEEDS_CERTIFICATE');
});

const onlyCa = (role) => ({
  [role]: { keystore: keystore(`${role}-keys`, { signingPublicKeyAliases: ['ca'], decryptionKeyAlias: undefined }) },
  files: { [`keys/${role}.p12`]: keystoreFile({ signing: leaf, ca: intermediate.certificate }) },
});

test('an SP that publishes only a CA sends requests by POST, and cannot log in at an IdP that supports only Redirect', async () => {
  const site = await spSite(idp, onlyCa('sp'));
  expect((await site.agent().get(`${site.sp}/login`)).message.binding).toBe('POST');
  site.folder.write('metadata/idp.xml', idp.metadata({ login: ['Redirect'] }));
  await site.reload();
  expect(site.config.lastLoad.warnings.map(({ code }) => code)).toContain('REDIRECT_NEEDS_CERTIFICATE');
  expect((await site.agent().get(`${site.sp}/login`)).code).toBe('REDIRECT_NEEDS_CERTIFICATE');
});

test('an IdP that publishes only a CA counts a Redirect-only SP’s logout as partial', async () => {
  const peer = new MockSp('sp');
  const site = await idpSite(peer, { ...onlyCa('idp'), metadata: { logout: ['Redirect'] } });
  const agent = site.agent();
  await responseFor(site, peer, agent);
  expect((await agent.logOut(`${site.idp}/logout`)).body).toContain('Partly logged out');
});

test.each([
  [0, 'certificate path'],
  [1, 'self-signed'],
  [2, 'pre-trusted'],
])('use case %i of docs/signing-and-encryption.md runs as written, and trusts by %s', async (index, basis) => {
  const guide = readFileSync(`${PROJECT}docs/signing-and-encryption.md`, 'utf8').split('## The three use cases')[1];
  const blocks = (language) =>
    [...guide.matchAll(new RegExp(`\`\`\`${language}\\n([^]*?)\`\`\``, 'g'))].map((match) => match[1]);
  const [setUp] = blocks('sh');
  const [common, ...cases] = blocks('json');
  const port = await freePort();
  const folder = new Folder({ 'config/common.json': common.replace('8080', port), 'config/case.json': cases[index] });
  const env = { SIGNET_KEYSTORE_PASSWORD: /SIGNET_KEYSTORE_PASSWORD=(\S+)/.exec(setUp)[1] };
  for (const [, command] of setUp.matchAll(/signet (.*)/g))
    expect((await signet(command.split(' '), { cwd: folder.root, env, input: 'wonderland' })).stderr).toBe('');
  await serve(folder.path('config'), { env });
  const agent = new Agent();
  expect((await agent.logIn(`http://localhost:${port}/saml-sp/login`)).body).toContain(`; ${basis}: `);
  expect((await sessionOf(agent, `http://localhost:${port}/saml-sp`)).userId).toBe('alice');
});
