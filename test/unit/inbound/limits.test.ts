import { createPublicKey, randomBytes } from 'node:crypto';
import { deflateRawSync } from 'node:zlib';
import { AsnConvert } from '@peculiar/asn1-schema';
import * as x509 from '@peculiar/asn1-x509';
import { beforeAll, describe, expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../../src/util/limits.js';
import { parseWebUrl } from '../../../src/util/urls.js';
import { Certificate } from '../../../src/security/x509/certificate.js';
import { MemoryStore } from '../../../src/store/memory/store.js';
import { Table } from '../../../src/store/tables.js';
import { parseXml } from '../../../src/xml/parse.js';
import { beginAtSp, spSite, tryLogin } from '../../support/flows.js';
import { issue, key } from '../../support/keys.js';
import { MockIdp, samlAttribute } from '../../support/mock-peers.js';
import { eventually } from '../../support/net.js';
import { filePeer, Site, sp } from '../../support/site.js';
import { base64, encryptXml } from '../../support/xml.js';

const idp = new MockIdp('idp');
const times = (count, make) => Array.from({ length: count }, (_, at) => make(at)).join('');
const withExtensions = (content) => (to) =>
  idp.login(to).replace('</saml:Issuer>', `$&<samlp:Extensions>${content}</samlp:Extensions>`);
const nested = (depth) => '<a>'.repeat(depth) + '</a>'.repeat(depth);
const withCertificates = (count) => (to) =>
  idp.response(
    to,
    idp.sign(idp.assertion(to), 'Assertion', { certificates: Array(count).fill(idp.signing.certificate) }),
  );
const encrypted = (name, xml) => encryptXml(name, xml, key('sp decryption'), { placement: 'peer' });
const withOneKeyRepeated = (count) => (to) =>
  idp.response(
    to,
    encryptXml('EncryptedAssertion', idp.sign(idp.assertion(to)), key('sp decryption')).replace(
      /<xenc:EncryptedKey Id="\w+"(.*<\/xenc:EncryptedKey>)/,
      (_, rest) => `<xenc:EncryptedKey${rest}`.repeat(count),
    ),
  );
const withKeys = (count) => (to) =>
  idp.response(
    to,
    encrypted('EncryptedAssertion', idp.sign(idp.assertion(to))).replace(
      /<xenc:EncryptedKey.*EncryptedKey>/,
      (good) =>
        times(count - 1, (at) =>
          good.replace('Id="', `$&${at}`).replace(/(?<=CipherValue>)[^<]+/, base64(randomBytes(256))),
        ) + good,
    ),
  );
const withEncryptedAttributes = (count) => (to) =>
  idp.login(to, { statement: times(count, () => encrypted('EncryptedAttribute', samlAttribute('a', 'b'))) });

describe('a server whose heap is limited to 256 MB', () => {
  let site;
  beforeAll(async () => {
    site = await Site.create([sp({ peerSamlMetadataIds: ['idp'] }), filePeer('idp')], {
      files: idp.files(),
      server: { admin: {} },
    });
    await site.spawn({ env: { NODE_OPTIONS: '--max-old-space-size=256' } });
  });

  test.each([
    ['messageBytes', withExtensions(' '.repeat(2_000_000)), withExtensions(' '.repeat(2_100_000))],
    ['elementDepth', withExtensions(nested(62)), withExtensions(nested(63))],
    [
      'attributesPerElement',
      withExtensions(`<a${times(256, (at) => ` a${at}=""`)}/>`),
      withExtensions(`<a${times(257, (at) => ` a${at}=""`)}/>`),
    ],
    [
      'attributesPerElement',
      withExtensions(`<a${times(256, (at) => ` xmlns:a${at}="u"`)}/>`),
      withExtensions(`<a${times(257, (at) => ` xmlns:a${at}="u"`)}/>`),
    ],
    ['messageNodes', withExtensions('<a/>x'.repeat(119_000)), withExtensions('<a/>'.repeat(500_000))],
    ['keyInfoCertificates', withCertificates(10), withCertificates(11)],
    ['encryptedKeys', withKeys(8), withKeys(9)],
    ['encryptedKeys', withOneKeyRepeated(8), withOneKeyRepeated(9)],
    ['encryptedKeys', withEncryptedAttributes(8), withEncryptedAttributes(9)],
  ])(
    '%s: a Response within the limit logs in, and one over it gets an error that names the limit',
    async (limit, withinLimit, overLimit) => {
      expect((await tryLogin(site, withinLimit)).session?.userId).toBe('alice');
      const { page, session } = await tryLogin(site, overLimit);
      expect([page.status, page.code, session]).toEqual([413, 'LIMIT_EXCEEDED', undefined]);
      expect(page.body).toContain(`limits.${limit} `);
    },
  );

  test('an encrypted assertion is refused if an inherited namespace would inflate its canonical form', async () => {
    const multiplying = (to) =>
      idp.response(
        to,
        encrypted(
          'EncryptedAssertion',
          idp.sign(idp.assertion(to)).replace('</saml:Subject>', `${'<n:a/>'.repeat(100_000)}$&`),
        ),
        { 'xmlns:n': 'u'.repeat(900) },
      );
    expect((await tryLogin(site, multiplying)).page.code).toBe('DECRYPTION_FAILED');
    await eventually(() => site.lastRefusal.msg.includes('canonical form'));
  });

  test('90 refused messages of 2 MB each are not kept in memory', async () => {
    const padded = base64(
      deflateRawSync(idp.response({ sp: site.sp }, `€${' '.repeat(2e6)}<saml:EncryptedAssertion/>`)),
    );
    for (let count = 0; count < 90; count++) expect((await post({ SAMLResponse: padded })).status).toBe(403);
  });

  const bomb = base64(deflateRawSync(Buffer.alloc(20e6, ' ')));
  const post = (fields) => site.agent().post(`${site.sp}/AssertionConsumerService`, fields);
  const amplified = withExtensions(`<a xmlns:n="${'u'.repeat(900)}">${'<n:a/>'.repeat(10_000)}</a>`);
  const manyInScope = withExtensions(
    times(3, (level) => `<a${times(200, (at) => ` xmlns:n${level}-${at}="u"`)}>`) + '</a></a></a>',
  );

  test.each([
    ['a decompression bomb by POST', 'messageBytes', () => post({ SAMLResponse: bomb })],
    [
      'a decompression bomb by Redirect',
      'messageBytes',
      () => site.agent().get(`${site.sp}/SingleLogoutService?SAMLRequest=${encodeURIComponent(bomb)}`),
    ],
    ['a body that is too large', 'messageBytes', () => post({ SAMLResponse: 'A'.repeat(5e6) })],
    [
      'a large SOAP body with no Content-Length',
      'messageBytes',
      () =>
        site.agent().request(`${site.sp}/SingleLogoutService/SOAP`, {
          method: 'POST',
          body: ' '.repeat(3e6),
          headers: { 'transfer-encoding': 'chunked' },
        }),
    ],
    [
      'a namespace declaration that canonicalisation would repeat many times',
      'messageBytes',
      () => post({ SAMLResponse: base64(amplified({ sp: site.sp })) }),
    ],
    [
      'a namespace URI that expands when escaped',
      'messageBytes',
      () => post({ SAMLResponse: base64(`<a xmlns:n='${'"'.repeat(100)}'/>`) }),
    ],
    [
      'too many namespaces in scope',
      'attributesPerElement',
      () => post({ SAMLResponse: base64(manyInScope({ sp: site.sp })) }),
    ],
    [
      'a long RelayState',
      'relayStateBytes',
      () => post({ SAMLResponse: base64('<a/>'), RelayState: 'é'.repeat(2049) }),
    ],
  ])('%s is refused, naming %s', async (_, limit, send) => {
    const { status, body } = await send();
    expect([status, body]).toEqual([413, expect.stringContaining(`limits.${limit} `)]);
  });
});

test('elementDepth can be raised, and metadataBytes lowered, in the configuration', async () => {
  const site = await spSite(idp, { server: { limits: { elementDepth: 100 } } });
  expect((await tryLogin(site, withExtensions(nested(90)))).session.userId).toBe('alice');
  await expect(spSite(idp, { server: { limits: { metadataBytes: 100 } } })).rejects.toThrow('limits.metadataBytes');
});

test('when pendingLoginBytes is reached, the oldest login transaction is evicted and sessions are kept', async () => {
  const site = await spSite(idp, { server: { limits: { pendingLoginBytes: 5000 } } });
  const { agent } = await tryLogin(site, (to) => idp.login(to));
  const oldest = await beginAtSp(site, agent);
  for (let count = 0; count < 30; count++) await beginAtSp(site, site.agent());
  expect(
    (await agent.post(`${site.sp}/AssertionConsumerService`, { SAMLResponse: base64(idp.login(oldest)) })).code,
  ).toBe('REQUEST_UNKNOWN');
  expect((await agent.get(`${site.sp}/session`)).status).toBe(200);
  expect((await tryLogin(site, (to) => idp.login(to))).session.userId).toBe('alice');
});

test('a store record of another format version is refused as unreadable', async () => {
  const store = new MemoryStore(DEFAULT_LIMITS, Date.now);
  const table = new Table('session');
  await store.put(table.key(['id']), '{"v":2,"data":1}', Infinity);
  await expect(table.get(store, ['id'])).rejects.toMatchObject({ code: 'STORE_RECORD_UNREADABLE' });
});

test('an oversized URL, certificate name or RSA exponent is refused, to avoid quadratic work', () => {
  expect(parseWebUrl(`http://a${'\u0301'.repeat(9000)}/`)).toBeUndefined();
  expect(() => issue('a'.repeat(1025)).certificate.details).toThrow('longer than 1024');
  const { der, publicKey } = idp.signing.certificate;
  const hugeExponent = createPublicKey({
    format: 'jwk',
    key: { ...publicKey.export({ format: 'jwk' }), e: 'AQAB'.repeat(100) },
  });
  const altered = AsnConvert.parse(der, x509.Certificate);
  altered.tbsCertificate.subjectPublicKeyInfo = AsnConvert.parse(
    hugeExponent.export({ type: 'spki', format: 'der' }),
    x509.SubjectPublicKeyInfo,
  );
  expect(() => Certificate.parse(Buffer.from(AsnConvert.serialize(altered)))).toThrow('oversized');
});

test.each([
  '<a xmlns:p=""/>',
  '<a xmlns:xml="urn:x"/>',
  '<a xmlns:p="http://www.w3.org/XML/1998/namespac&#101;"/>',
  '<a xmlns="http://www.w3.org/XML/1998/namespace"/>',
  '<a xmlns:xmlns="urn:x"/>',
  '<a xmlns:p="http://www.w3.org/2000/xmlns/"/>',
  '<a xmlns:p="urn:x"><b xmlns:q="urn:x" p:c="1" q:c="2"/></a>',
  '<p:a/>',
  '<a:b:c xmlns:a="urn:x"/>',
])('%s is refused because it is not namespace-well-formed', (xml) => {
  for (const kind of ['message', 'metadata'])
    expect(() => parseXml(Buffer.from(xml), kind, DEFAULT_LIMITS)).toThrow(
      expect.objectContaining({ code: 'XML_MALFORMED' }),
    );
});

test('an empty default namespace, the xml prefix and one attribute name in several namespaces are accepted', () => {
  const xml =
    '<a xmlns="" xmlns:xml="http://www.w3.org/XML/1998/namespace" xmlns:p="urn:x" p:lang="a" xml:lang="b" lang="c"/>';
  expect(parseXml(Buffer.from(xml), 'message', DEFAULT_LIMITS).attributes).toHaveLength(5);
});
