import { describe, expect, test } from 'vitest';
import { DEFAULT_LIMITS as limits } from '../../../src/util/limits.js';
import { loadMetadata } from '../../../src/federation/metadata/load.js';
import { readMetadata } from '../../../src/federation/metadata/read.js';
import { signet } from '../../support/command.js';
import { spSite, tryLogin } from '../../support/flows.js';
import { chain, key, keystoreFile } from '../../support/keys.js';
import { aggregate, keyDescriptor, MockIdp, MockSp, service } from '../../support/mock-peers.js';
import { idp as idpEndpoint, keystore, METADATA_PATH, idpAndSp, Site, template } from '../../support/site.js';
import { ENVELOPED, instant, NS, signXml, verifiesWithXmlCrypto } from '../../support/xml.js';

const idp = new MockIdp('idp');
const options = (more = {}) => ({ signers: [], legacy: [], limits, ...more });
const read = (xml, more?) => readMetadata(Buffer.from(xml), options(more));
const errorWithCode = (code) => expect.objectContaining({ code });

describe('the metadata that Signet publishes', () => {
  const published = async (site, role) => (await site.agent().get(site[role] + METADATA_PATH)).body;

  test('is signed, has the SAML media type and an ETag, and equals the output of signet metadata', async () => {
    const site = await Site.start(idpAndSp());
    for (const role of ['idp', 'sp']) {
      const { body, headers } = await site.agent().get(site[role] + METADATA_PATH);
      expect([verifiesWithXmlCrypto(body, key(`${role} signing`)), headers['content-type']]).toEqual([
        true,
        'application/samlmetadata+xml; charset=utf-8',
      ]);
      expect((await signet(['metadata', role, '--config', site.folder.root])).stdout).toBe(body);
      const conditional = async () =>
        (await site.agent().get(site[role] + METADATA_PATH, { 'if-none-match': headers.etag })).status;
      expect(await conditional()).toBe(304);
      await site.change(role === 'idp' ? 'SamlIdPEndpoint' : 'SamlSPEndpoint', role, { entityId: `urn:${role}` });
      expect(await conditional()).toBe(200);
    }
  });

  test('lists no SHA-1 signing method, and has no PDPDescriptor when publishAuthzService is false', async () => {
    const xml = await published(await Site.start(idpAndSp({ idp: { publishAuthzService: false } })), 'idp');
    expect(xml).toMatch(/<alg:SigningMethod [^>]*#rsa-sha256"/);
    expect(xml).not.toMatch(/rsa-sha1"|PDPDescriptor/);
  });

  test('can be printed before a peer’s metadata file exists', async () => {
    const { folder } = await Site.create(idpAndSp({ spPeer: { endpointId: undefined, file: 'later.xml' } }));
    expect((await signet(['metadata', 'idp', '--config', folder.root])).stdout).toContain('<md:IDPSSODescriptor');
  });

  test.each([
    [{}, 'false true true'],
    [{ idp: { wantRequestMessagesSigned: true }, sp: { wantAssertionsSigned: false } }, 'true true false'],
    [{ idp: { signatureValidationPolicy: 'required' }, sp: { signRequestMessages: false } }, 'true false true'],
  ])('reflects the settings %j in its signing flags', async (settings, flags) => {
    const site = await Site.start(idpAndSp(settings));
    const both = (await published(site, 'idp')) + (await published(site, 'sp'));
    expect(
      [...both.matchAll(/ (?:WantAuthnRequests|AuthnRequests|WantAssertions)Signed="(\w+)"/g)]
        .map((match) => match[1])
        .join(' '),
    ).toBe(flags);
  });

  test.each([
    ['decryption', 1],
    [undefined, 0],
  ])(
    'has four IdP roles, each with the certificates that the aliases name, when decryptionKeyAlias is %s',
    async (decryptionKeyAlias, encryptionKeys) => {
      const { leaf, intermediate } = chain('signer');
      const files = {
        'keys/idp.p12': keystoreFile({
          signing: leaf,
          ca: intermediate.certificate,
          decryption: key('idp decryption'),
        }),
      };
      const aliases = keystore('idp-keys', {
        signingPublicKeyAliases: ['ca'],
        decryptionKeyAlias,
        previousDecryptionKeyAliases: ['signing'],
      });
      const site = await Site.start([idpEndpoint({ keystore: aliases }), template()], { files });
      const roles = [
        ...(await published(site, 'idp')).matchAll(/<md:(\w+)Descriptor [^>]*protocolSupport.*?<\/md:\1Descriptor>/g),
      ];
      expect(roles.map((role) => role[1])).toEqual(['IDPSSO', 'AuthnAuthority', 'PDP', 'AttributeAuthority']);
      for (const [xml] of roles) {
        expect(xml).toContain(
          `<ds:KeyName>signer</ds:KeyName><ds:X509Data><ds:X509Certificate>${intermediate.certificate.summary.base64}<`,
        );
        expect([xml.includes(leaf.certificate.summary.base64), xml.split('use="encryption"').length - 1]).toEqual([
          false,
          encryptionKeys,
        ]);
      }
    },
  );
});

describe('reading a peer’s metadata', () => {
  const metadataOf = (name) => new MockIdp('idp', { entityId: name }).metadata();
  const withEncodingDeclaration = (encoding, name) =>
    `<?xml version="1.0" encoding="${encoding}"?>\r\n${metadataOf(name)}`;

  test.each([
    ['a byte-order mark', `\uFEFF${withEncodingDeclaration('utf-8', 'é€')}`, 'é€'],
    ['UTF-16', Buffer.from(`\uFEFF${withEncodingDeclaration('UTF-16', 'é€')}`, 'utf16le'), 'é€'],
    ['big-endian UTF-16', Buffer.from(`\uFEFF${metadataOf('é€')}`, 'utf16le').swap16(), 'é€'],
    ['ISO-8859-1', Buffer.from(withEncodingDeclaration('ISO-8859-1', 'é'), 'latin1'), 'é'],
    ['windows-1252', Buffer.from(withEncodingDeclaration('windows-1252', 'é\x80'), 'latin1'), 'é€'],
    ['UTF-8 content declared as UTF-16', withEncodingDeclaration('utf-16', 'é€'), 'é€'],
    [
      'a blank line, a comment and a style sheet',
      `\n${withEncodingDeclaration('utf-8', 'é€').replace('\r\n', '<!-- c --><?xml-stylesheet href="a"?>')}`,
      'é€',
    ],
  ])('a document with %s gives the same entities as plain UTF-8', (_, bytes, entityId) =>
    expect(read(bytes).entities).toEqual(read(metadataOf(entityId)).entities),
  );

  test.each([
    ['TEXT_ENCODING', Buffer.from(metadataOf('é'), 'latin1')],
    ['TEXT_ENCODING', withEncodingDeclaration('x-unknown', 'a')],
    ['METADATA_INVALID', '<html/>'],
    ['XML_DTD_FORBIDDEN', `<!DOCTYPE x>${metadataOf('a')}`],
  ])('an unreadable document is refused with %s', (code, bytes) =>
    expect(() => read(bytes)).toThrow(errorWithCode(code)),
  );

  test('other roles, protocols and bindings are ignored, and a key without "use" is for signing and encryption', () => {
    const others = `<md:RoleDescriptor protocolSupportEnumeration="urn:ws-fed">${keyDescriptor('signing', [key('stranger')])}</md:RoleDescriptor><md:IDPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:1.1:protocol"/>`;
    const xml = idp
      .metadata({ login: ['Artifact', 'POST'], keys: keyDescriptor(undefined, [idp.signing]) })
      .replace('<md:IDPSSO', `${others}$&`);
    const { entities, warnings } = read(
      xml.replace(/(?<=X509Certificate>)[^<]+/g, (text) => text.replace(/.{60}/g, '$& &#13;\n')),
    );
    expect(warnings).toEqual([]);
    expect(entities[0].idp).toMatchObject({
      ssoServices: [{ binding: 'POST' }],
      signingCertificates: [{ subject: 'CN=idp' }],
      encryptionKeys: [{ certificate: { subject: 'CN=idp' } }],
    });
  });

  test.each([
    ['missing', '', 'It has no protocolSupportEnumeration'],
    ['empty', 'protocolSupportEnumeration=" "', 'It has no protocolSupportEnumeration'],
    ['misspelt', `protocolSupportEnumeration="${NS.md}"`, `Its protocolSupportEnumeration is "${NS.md}"`],
    [
      'for SAML 1.1',
      'protocolSupportEnumeration="urn:oasis:names:tc:SAML:1.1:protocol"',
      'whose protocolSupportEnumeration',
    ],
  ])('the error names a protocolSupportEnumeration that is %s', async (_, written, expected) => {
    const input = idp.metadata().replace(/protocolSupportEnumeration="[^"]*"/, written);
    const { status, stdout } = await signet(['inspect', '-'], { input });
    expect([status, stdout]).toEqual([1, expect.stringContaining(expected)]);
    expect(stdout).not.toContain('again');
  });

  test('any of several signing certificates verifies, and an encryption key does not', async () => {
    const keys =
      keyDescriptor('signing', [key('ec', 'ec-256')]) +
      keyDescriptor('signing', [idp.signing]) +
      keyDescriptor('encryption', [key('stranger')]);
    const site = await spSite(idp, { metadata: { keys } });
    expect((await tryLogin(site, (to) => idp.login(to))).session.userId).toBe('alice');
    expect(
      (await tryLogin(site, (to) => idp.response(to, signXml(idp.assertion(to), 'Assertion', key('stranger'))))).code,
    ).toBe('SIGNER_UNTRUSTED');
  });

  test('a broken entity is skipped with a warning, and nested groups load with the earliest validUntil', () => {
    const soon = instant(60);
    const withJavascriptAcs = new MockSp('sp').metadata({
      consumers: service('AssertionConsumerService', 'POST', 'javascript:alert(1)'),
    });
    const broken = [metadataOf('bad').replace('entityID', 'validUntil="never" $&'), metadataOf(''), withJavascriptAcs];
    const { entities, warnings } = read(
      aggregate([...broken, aggregate([idp.metadata({ root: { validUntil: instant(999) } })], { validUntil: soon })]),
    );
    expect(
      entities.filter((entity) => entity.idp ?? entity.sp).map((entity) => [entity.entityId, entity.idp.validUntil]),
    ).toEqual([[idp.entityId, Date.parse(soon)]]);
    expect(warnings.map(({ message }) => message).join('\n')).toMatch(
      /^bad: .*validUntil[^]*no entityID[^]*javascript:alert\(1\)" is not an http/,
    );
  });
});

describe('signed metadata', () => {
  const signer = key('federation');
  const signers = [signer.certificate.summary.base64];
  const sign = (xml, more = {}, pair = signer) =>
    signXml(xml, 'EntitiesDescriptor', pair, { location: 'prepend', ...more });
  const small = aggregate([idp.metadata()], { ID: '_all' });
  const INCLUSIVE = 'http://www.w3.org/TR/2001/REC-xml-c14n-20010315';

  test.each([
    ['by ID', {}],
    [
      'with the empty URI and inclusive canonicalisation',
      { canonicalizationAlgorithm: INCLUSIVE, reference: { isEmptyUri: true, transforms: [ENVELOPED, INCLUSIVE] } },
    ],
    ['with comments', { reference: { transforms: [ENVELOPED, `${NS.exclusive}WithComments`] } }],
  ])('verifies %s', (_, more) =>
    expect(read(sign(small.replace('><', '><!--c--><'), more), { signers }).entities).toHaveLength(1),
  );

  test.each([
    ['SIGNATURE_MISSING', () => small],
    ['SIGNATURE_MISSING', () => aggregate([sign(small), new MockIdp('stranger').metadata()])],
    ['SIGNER_UNTRUSTED', () => sign(small, {}, key('stranger'))],
    ['DIGEST_MISMATCH', () => sign(small).replace('/sso"', '/other"')],
  ])('is refused with %s', (code, make) => expect(() => read(make(), { signers })).toThrow(errorWithCode(code)));

  test('an entity placed inside the Signature is ignored', () => {
    expect(
      read(sign(small).replace('</ds:KeyInfo>', `${new MockIdp('stranger').metadata()}$&`), { signers }).entities,
    ).toHaveLength(1);
  });

  test('a large aggregate is read on another thread, with the same result and the same errors', async () => {
    const large = sign(
      aggregate(
        Array.from({ length: 250 }, (_, at) => new MockIdp('idp', { entityId: `urn:${at}` }).metadata()),
        { ID: '_all' },
      ),
    );
    let eventLoopTurns = 0;
    const ticker = setInterval(() => eventLoopTurns++, 1);
    const loaded = await loadMetadata(Buffer.from(large), options({ signers })).finally(() => clearInterval(ticker));
    expect([loaded, eventLoopTurns > 0]).toEqual([read(large, { signers }), true]);
    await expect(loadMetadata(Buffer.from(large.replace('urn:7', 'urn:x')), options({ signers }))).rejects.toEqual(
      errorWithCode('DIGEST_MISMATCH'),
    );
  });
});
