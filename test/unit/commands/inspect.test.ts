import { deflateRawSync } from 'node:zlib';
import { beforeAll, describe, expect, test } from 'vitest';
import { inspectValue } from '../../../src/library/inspect.js';
import { inspectMessage } from '../../../src/library/inspect/message.js';
import { capturesIn } from '../../../src/library/inspect/captures.js';
import { signet } from '../../support/command.js';
import { Folder } from '../../support/files.js';
import { idpSite, requestUrl, spSite, tryLogin } from '../../support/flows.js';
import { crlFile, issue, issueCa, key, keystoreFile, PASSWORD, pems } from '../../support/keys.js';
import { MockIdp, MockSp, nameId, samlAttribute } from '../../support/mock-peers.js';
import { base64, instant, NS, signXml, soap } from '../../support/xml.js';

const idp = new MockIdp('idp');
let site, to, validResponse;
beforeAll(async () => {
  site = await spSite(idp);
  to = { sp: site.sp, requestId: '_request' };
  validResponse = idp.login(to);
});

const inspectInput = (input, at = site) =>
  inspectMessage(capturesIn(Buffer.from(input)), {
    endpoint: [...at.config.current.endpoints.values()][0],
    now: Date.now(),
  });
const command = (input, ...more) =>
  signet(['inspect', '-', '--config', site.folder.root, '--endpoint', 'sp', ...more], { input });
const har = (...requests) => JSON.stringify({ log: { entries: requests.map((request) => ({ request })) } });

describe('inspect recognises a message in each input format', () => {
  const encoded = () => encodeURIComponent(base64(validResponse));
  const acs = () => `${site.sp}/AssertionConsumerService`;

  test.each([
    ['XML', () => `\n${validResponse}\n`],
    ['UTF-16 XML', () => Buffer.from(`\uFEFF${validResponse}`, 'utf16le')],
    ['base64 with line breaks', () => base64(validResponse).replace(/.{76}/g, '$&\r\n')],
    ['base64 from PowerShell, in UTF-16', () => Buffer.from(`\uFEFF${base64(validResponse)}\r\n`, 'utf16le')],
    ['quoted base64', () => `"${base64(validResponse)}"`],
    ['a labelled, URL-encoded value', () => `SAMLResponse: ${encoded()}`],
    ['deflated base64', () => base64(deflateRawSync(validResponse))],
    ['a form body', () => `RelayState=a%2Fb&SAMLResponse=${encoded()}\n`],
    [
      'a HAR file with text',
      () =>
        har(
          { url: 'https://x.invalid/' },
          { url: acs(), postData: { text: `SAMLResponse=${encoded()}` } },
          { url: 'https://x.invalid/?SAMLRequest=later' },
        ),
    ],
    [
      'a HAR file with encoded params',
      () => har({ url: acs(), postData: { params: [{ name: 'SAMLResponse', value: encoded() }] } }),
    ],
    [
      'a HAR file with decoded params',
      () => har({ url: acs(), postData: { params: [{ name: 'SAMLResponse', value: base64(validResponse) }] } }),
    ],
  ])('%s', async (_, input) => {
    expect(await inspectInput(input())).toMatchObject({
      kind: 'message',
      accepted: true,
      issuer: idp.entityId,
      nameId: 'alice',
      attributes: { mail: ['alice@example.org'] },
    });
  });

  test('a Redirect URL and a SOAP query, whose signatures are verified', async () => {
    const sp = new MockSp('sp');
    const own = await idpSite(sp, { idp: { wantRequestMessagesSigned: true } });
    const url = requestUrl(own, sp, { signer: sp.signing, relayState: 'one' });
    expect((await inspectInput(url.replace(/.{70}/g, '$&\n'), own)).accepted).toBe(true);
    expect((await inspectInput(url.replace('=one', '=two'), own)).problems[0].code).toBe('SIGNATURE_INVALID');
    const query = sp.message('AttributeQuery', {}, `<saml:Subject>${nameId('alice')}</saml:Subject>`);
    expect(await inspectInput(soap(sp.sign(query)), own)).toMatchObject({ accepted: true, nameId: 'alice' });
    expect((await inspectInput(query, own)).problems[0].code).toBe('SIGNATURE_MISSING');
  });

  test.each(['', 'hello, world', '{"a": 1}', '<html/>'])('%j is refused with INPUT_UNRECOGNISED', async (input) => {
    const { status, json } = await signet(['inspect', '-', '--json'], { input });
    expect([status, json().accepted, json().problems[0].code]).toEqual([1, false, 'INPUT_UNRECOGNISED']);
  });
});

test('inspect skips only the checks that need server state, and reports the same error as the live endpoint', async () => {
  const { checks } = (await command(validResponse, '--json')).json();
  expect(checks.filter(({ verdict }) => verdict === 'skipped').map(({ name }) => name)).toEqual([
    'InResponseTo',
    'Browser binding',
    'Replay',
  ]);
  const parts = { confirmation: { Recipient: 'urn:other' } };
  const live = site.causeOf((await tryLogin(site, (target) => idp.login(target, parts))).page);
  expect((await inspectInput(idp.login(to, parts))).problems).toEqual([
    { code: live.code, message: live.msg, expected: live.expected, received: live.received, fix: live.fix },
  ]);
});

test('for a refused message, inspect shows each check’s result, with expected, received and fix', async () => {
  const { status, stdout } = await command(
    idp.login(
      { ...to, sp: `${site.sp}/`, acs: `${site.sp}/AssertionConsumerService` },
      { conditions: { NotOnOrAfter: '2020-01-01T00:00:00Z' } },
    ),
  );
  expect(status).toBe(1);
  expect(stdout).toMatch(/^ok +Assertion signature: RSA_SHA256/m);
  expect(stdout).toMatch(
    new RegExp(
      `^FAILED +Audience: AUDIENCE_MISMATCH: .*trailing slash.\\n +expected: ${site.sp}\\n +received: ${site.sp}/\\n +fix: `,
      'm',
    ),
  );
  expect(stdout).toMatch(/^FAILED +Validity period: ASSERTION_EXPIRED[^]*REFUSED/m);
});

test('--at sets the clock, and the error gives the time difference in seconds', async () => {
  const IssueInstant = '2020-01-01T00:10:00Z';
  const { problems } = (
    await command(idp.response(to, '', { IssueInstant }), '--at', '2020-01-01T00:00:00Z', '--json')
  ).json();
  expect(problems).toMatchObject([
    { code: 'MESSAGE_FROM_FUTURE', message: expect.stringContaining('600 seconds ahead') },
  ]);
});

test('inspect reports fingerprints, legacy algorithms, group overage and white space, and omits a refused NameID', async () => {
  const fingerprint = ({ certificate }) => expect.stringContaining(certificate.summary.fingerprint);
  const stranger = key('stranger');
  expect(await inspectInput(idp.response(to, signXml(idp.assertion(to), 'Assertion', stranger)))).toMatchObject({
    nameId: null,
    problems: [{ expected: fingerprint(idp.signing), received: fingerprint(stranger) }],
  });
  const sha1 = idp.response(to, idp.sign(idp.assertion(to), 'Assertion', { signatureAlgorithm: `${NS.ds}rsa-sha1` }));
  expect((await inspectInput(sha1)).problems[0].fix).toContain('add "SHA1" to this peer’s allowLegacyAlgorithms');
  const withWarnings = idp.login(
    { sp: site.sp },
    {
      subject: nameId(' alice'),
      statement: samlAttribute('http://schemas.microsoft.com/claims/groups.link', 'https://graph.invalid/'),
    },
  );
  expect((await inspectInput(withWarnings)).warnings.map(({ code }) => code)).toEqual([
    'NAME_ID_WHITE_SPACE',
    'GROUP_OVERAGE',
    'UNSOLICITED_REFUSED',
  ]);
});

test('without --endpoint a message is only decoded, and control characters in it are escaped', async () => {
  const input = idp.response(to, idp.assertion({ ...to, subject: nameId('a\u009b2J\u202e\r\nok  Forged') }));
  const { status, stdout } = await signet(['inspect', '-'], { input });
  const asJson = await signet(['inspect', '-', '--json'], { input });
  expect([status, stdout]).toEqual([
    0,
    expect.stringMatching(/nameId: a\\u009b2J\\u202e\\u000d\\u000aok {2}Forged\n[^]*UNVERIFIED/),
  ]);
  expect(asJson.stdout).not.toMatch(/[\u009b\u202e]/);
  expect(asJson.json()).toMatchObject({ accepted: false, verified: false, nameId: 'a\u009b2J\u202e\r\nok  Forged' });
});

test('inspect lists the entities in metadata, and checks its signer and expiry', async () => {
  const xml = signXml(
    idp.metadata({ root: { ID: '_m', validUntil: instant(3600) } }),
    'EntityDescriptor',
    idp.signing,
    { location: 'prepend' },
  );
  const folder = new Folder({
    'md.xml': `<!-- c -->${xml}`,
    'right.pem': pems(idp.signing),
    'wrong.der': key('stranger').certificate.der,
  });
  const inspect = async (...more) =>
    (await signet(['inspect', 'md.xml', '--json', ...more], { cwd: folder.root })).json();
  expect(await inspect('--signer', 'right.pem')).toMatchObject({
    kind: 'metadata',
    accepted: true,
    entities: [{ entityId: idp.entityId, idp: { signingCertificates: 1, encryptionCertificates: 1 }, sp: null }],
  });
  expect(await inspect('--signer', 'wrong.der')).toMatchObject({
    accepted: false,
    entities: [],
    problems: [{ code: 'SIGNER_UNTRUSTED' }],
  });
  expect((await inspect('--at', instant(3601))).problems[0].code).toBe('METADATA_EXPIRED');
  expect((await signet(['inspect', folder.path('md.xml'), '--anchor', folder.path('right.pem')])).status).toBe(2);
});

test('inspect shows a certificate path, and names the certificate that fails validation', async () => {
  const root = issueCa('root');
  const ca = issueCa('ca', { issuer: root });
  const leaf = issue('leaf', { issuer: ca });
  const asPem = (der) => `-----BEGIN X509 CRL-----\n${base64(der)}\n-----END X509 CRL-----\n`;
  const folder = new Folder({
    'chain.pem': `subject=leaf\n${pems(leaf, root, ca)}`,
    'root.pem': pems(root),
    'root.crl': crlFile(root),
    'ca.crl': asPem(crlFile(ca, { revoked: [leaf] })),
  });
  const inspect = async (...more) =>
    (await signet(['inspect', 'chain.pem', '--json', ...more], { cwd: folder.root })).json();
  expect(await inspect('--anchor', 'root.pem')).toMatchObject({
    kind: 'certificates',
    accepted: true,
    path: ['CN=leaf', 'CN=ca', 'CN=root'],
  });
  expect((await inspect('--anchor', 'root.pem', '--crl', 'root.crl', '--crl', 'ca.crl')).problems).toMatchObject([
    { code: 'CERTIFICATE_REVOKED', message: expect.stringContaining('"CN=leaf"') },
  ]);
  expect(await inspect()).toMatchObject({ accepted: false, problems: [], warnings: [{ code: 'UNVERIFIED' }] });
});

describe('inspect reads each form of a file that the configuration reads', () => {
  const pair = issue('bare');
  const bare = pair.certificate.der.toString('base64');

  test.each([
    ['a certificate as bare base64', bare, 'certificates'],
    ['the same, indented and wrapped', `\n  ${bare.replace(/.{64}/g, '$&\r\n  ')}\n`, 'certificates'],
    ['the same, with a byte-order mark', `\uFEFF${bare}`, 'certificates'],
    ['the same, in UTF-16', Buffer.from(`\uFEFF${bare}\r\n`, 'utf16le'), 'certificates'],
    ['the same, in the URL-safe alphabet', pair.certificate.der.toString('base64url'), 'certificates'],
    ['base64 of PEM', base64(pems(pair)), 'certificates'],
    ['base64 of a keystore', keystoreFile({ pair }).toString('base64'), 'keystore'],
    ['base64 of metadata', base64(idp.metadata()), 'metadata'],
  ])('%s', async (_, input, kind) => {
    const { json } = await signet(['inspect', '-', '--json'], { input, env: { SIGNET_KEYSTORE_PASSWORD: PASSWORD } });
    expect(json()).toMatchObject({ kind, problems: [] });
    expect(await inspectValue(input, { password: PASSWORD })).toMatchObject({ kind, problems: [] });
  });

  test('a certificate whose base64 is cut short is reported as a certificate', async () => {
    expect((await inspectValue(bare.slice(0, 200), {})).problems).toMatchObject([{ code: 'CERTIFICATE_MALFORMED' }]);
  });

  test('the base64 of a message that contains PEM is still a message', async () => {
    expect((await inspectValue(base64(`${validResponse}<!--\n${pems(pair)}-->`), {})).kind).toBe('message');
  });
});
