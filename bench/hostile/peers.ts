import * as x509 from '@peculiar/asn1-x509';
import { extension, generatePrivateKey, issueCertificate, usageExtensions } from '../../src/security/x509/generate.js';
import type { KeyType } from '../../src/security/x509/keys.js';
import { type KeyPair, Keystore } from '../../src/security/keystore/keystore.js';
import { NAMESPACES } from '../../src/xml/namespaces.js';
import { repeated, x509Data } from './messages.js';

// This file defines peers whose metadata is as expensive as the limits allow, and a configuration that trusts them.

const { digitalSignature, keyEncipherment, keyAgreement, keyCertSign } = x509.KeyUsageFlags;

function keyPair(
  commonName: string,
  type: KeyType,
  { issuer = undefined as KeyPair | undefined, isCa = false, more = [] as x509.Extension[] } = {},
): KeyPair {
  const usage = isCa
    ? usageExtensions(keyCertSign, { cA: true })
    : usageExtensions(digitalSignature | keyEncipherment | keyAgreement);
  const dates = { notBefore: Date.now() - 3_600_000, notAfter: Date.now() + 365 * 86_400_000 };
  return issueCertificate({
    commonName,
    privateKey: generatePrivateKey(type),
    ...dates,
    extensions: [...usage, ...more],
    issuer,
  });
}

const several = <T>(count: number, make: (at: number) => T): T[] => Array.from({ length: count }, (_, at) => make(at));

export const RSA_KEY = keyPair('usual', 'rsa-2048');
export const EC_KEY = keyPair('decryption', 'ec-521');
export const MANY_KEYS = several(32, (at) => keyPair(`key ${at}`, 'ec-521'));

/** These CAs share one subject name, so path building could try millions of orders. Only the anchor is trusted. */
const SAME_NAME_ANCHOR = keyPair('CA', 'ec-521', { isCa: true });
export const NAMESAKES = several(9, () => keyPair('CA', 'ec-521', { isCa: true, issuer: SAME_NAME_ANCHOR }));
export const UNDER_NAMESAKES = keyPair('signer', 'ec-521', { issuer: keyPair('CA', 'ec-521', { isCa: true }) });

const hosts = (count: number, domain: string): x509.GeneralName[] =>
  several(count, (at) => new x509.GeneralName({ uniformResourceIdentifier: domain.replace('#', String(at)) }));
const excludedSubtrees = new x509.GeneralSubtrees(hosts(1500, '#.x').map((base) => new x509.GeneralSubtree({ base })));
const CONSTRAINED_CA = keyPair('constrained CA', 'ec-256', {
  isCa: true,
  more: [extension(x509.id_ce_nameConstraints, true, new x509.NameConstraints({ excludedSubtrees }))],
});
export const WITH_MANY_NAMES = keyPair('signer', 'ec-256', {
  issuer: CONSTRAINED_CA,
  more: [extension(x509.id_ce_subjectAltName, false, new x509.SubjectAlternativeName(hosts(1500, 'http://#.y')))],
});

const BINDING = 'urn:oasis:names:tc:SAML:2.0:bindings';
const keyDescriptors = (pairs: readonly KeyPair[]): string =>
  pairs
    .map(
      ({ certificate }) =>
        `<KeyDescriptor use="signing"><ds:KeyInfo>${x509Data([certificate])}</ds:KeyInfo></KeyDescriptor>`,
    )
    .join('');
const entity = (name: string, role: string, content: string): string =>
  `<EntityDescriptor xmlns="${NAMESPACES.md}" xmlns:ds="${NAMESPACES.ds}" entityID="urn:${name}"><${role} protocolSupportEnumeration="${NAMESPACES.samlp}">${content}</${role}></EntityDescriptor>`;
const idp = (name: string, keys: readonly KeyPair[], extensions = ''): [string, string] => [
  name,
  entity(
    name,
    'IDPSSODescriptor',
    `${extensions}${keyDescriptors(keys)}<SingleSignOnService Binding="${BINDING}:HTTP-Redirect" Location="https://${name}.invalid/sso"/>`,
  ),
];

const patterns = repeated(
  32,
  (at) => `<Scope xmlns="urn:mace:shibboleth:metadata:1.0" regexp="true">(.*){380}x${at}</Scope>`,
);
const IDPS = [
  idp('usual', [RSA_KEY]),
  idp('patterns', [RSA_KEY], `<Extensions>${patterns}</Extensions>`),
  idp('keys', MANY_KEYS),
  idp('namesakes', [SAME_NAME_ANCHOR]),
  idp('constrained', [CONSTRAINED_CA]),
  idp('rules', [RSA_KEY]),
];
const longUrl = (at: number): string => `https://${'例'.repeat(60)}.invalid/${at}/${'é'.repeat(500)}`;
const SP = entity(
  'sp',
  'SPSSODescriptor',
  `<Extensions>${repeated(1000, (at) => `<DiscoveryResponse xmlns="${NAMESPACES.idpdisc}" Binding="${NAMESPACES.idpdisc}" Location="${longUrl(at)}" index="${at}"/>`)}</Extensions>` +
    keyDescriptors([RSA_KEY]) +
    repeated(
      1000,
      (at) => `<AssertionConsumerService Binding="${BINDING}:HTTP-POST" Location="${longUrl(at)}" index="${at}"/>`,
    ),
);

const RULES = several(100, (at) => ({
  name: `rule${at}`,
  expression: `user.groups.filter(g, g.matches('^a+b${at}$'))`,
}));

/** Returns the files of a configuration folder that trusts these peers. The SP at /ec decrypts with a P-521 key. */
export function hostileConfiguration(port: number): Record<string, unknown> {
  const keystore = (alias: string): object => ({
    keystoreId: 'keys',
    keystorePassword: 'benchmark',
    signingKeyAlias: 'rsa',
    decryptionKeyAlias: alias,
  });
  const sp = {
    type: 'SamlSPEndpoint',
    allowUnsolicitedResponses: true,
    qualifyUserIds: true,
    peerSamlMetadataIds: IDPS.map(([name]) => name),
  };
  const rulesOf = (key: string): object =>
    key === 'rules'
      ? { attributes: RULES }
      : { overrides: { certPathValidationEnabled: key === 'namesakes' || key === 'constrained' } };
  return {
    'all.json': [
      { type: 'Server', listen: { port }, publicUrl: `http://127.0.0.1:${port}` },
      { type: 'Keystore', key: 'keys', file: 'keys.p12' },
      { type: 'FileUserSource', key: 'users', file: 'data/users.json' },
      { type: 'SamlAssertionConstructionTemplate', key: 'usual' },
      {
        type: 'SamlIdPEndpoint',
        key: 'idp',
        keystore: keystore('rsa'),
        peerSamlMetadataIds: ['sp'],
        ssoServiceSamlAssertionConstructionTemplateIds: ['usual'],
      },
      { ...sp, key: 'sp', keystore: keystore('rsa') },
      { ...sp, key: 'ec', contextPath: '/ec', keystore: keystore('ec') },
      { type: 'SamlMetadata', key: 'sp', file: 'data/sp.xml' },
      ...IDPS.map(([key]) => ({ type: 'SamlMetadata', key, file: `data/${key}.xml`, ...rulesOf(key) })),
    ],
    'keys.p12': Keystore.empty('benchmark').withKeyPair('rsa', RSA_KEY).withKeyPair('ec', EC_KEY).toFile(),
    'data/users.json': { users: [] },
    'data/sp.xml': SP,
    ...Object.fromEntries(IDPS.map(([key, xml]) => [`data/${key}.xml`, xml])),
  };
}
