import { scryptSync } from 'node:crypto';
import { deflateRawSync } from 'node:zlib';
import { SignedXml } from 'xml-crypto';
import { generateKeyPair } from '../src/security/x509/generate.js';
import { type KeyPair, Keystore } from '../src/security/keystore/keystore.js';
import { element, serialize } from '../src/xml/build.js';
import { upTo } from './measure.js';
import { writeFiles } from './processes.js';

export const PASSWORD = 'benchmark';
export const SIGNER = generateKeyPair(
  { commonName: 'idp.example.org', type: 'rsa-2048', days: 30, chain: true },
  Date.now(),
);
export const SP_KEY = generateKeyPair(
  { commonName: 'sp.example.org', type: 'rsa-2048', days: 30, chain: false },
  Date.now(),
);
export const pemOf = ({ privateKey }: KeyPair): string =>
  privateKey.export({ type: 'pkcs8', format: 'pem' }).toString();

const KEYSTORE = Keystore.empty(PASSWORD)
  .withKeyPair('idp', SIGNER)
  .withKeyPair('sp', SP_KEY)
  .withTrustedCertificate('ca', SIGNER.chain[1] ?? SIGNER.certificate)
  .toFile();

export const attributesOf = (count: number): Record<string, string> =>
  Object.fromEntries(upTo(count).map((at) => [`attribute${at}`, `value ${at} of alice@example.org`]));

/** A low-cost hash, so that a run can open 100,000 sessions. The password benchmark uses the real cost. */
const CHEAP_HASH = `$scrypt$ln=10,r=1,p=1$${btoa('twelve bytes')}$${scryptSync(PASSWORD, 'twelve bytes', 33, { N: 1024, r: 1, p: 1 }).toString('base64')}`;
export const USER_COUNT = 100;

export interface Variant {
  readonly port?: number;
  readonly server?: object;
  readonly idp?: object;
  readonly sp?: object;
  /** More properties of the SP’s SamlMetadata for the IdP. */
  readonly idpPeer?: object;
  readonly published?: string;
  readonly attributes?: number;
  readonly passwordHash?: string;
  /** The URL of an additional metadata source for the IdP, signed with the SP's key. */
  readonly federation?: string;
}

export const urlsAt = (port: number): Record<'idp' | 'sp' | 'acs', string> => ({
  idp: `http://127.0.0.1:${port}/saml-idp`,
  sp: `http://127.0.0.1:${port}/saml-sp`,
  acs: `http://127.0.0.1:${port}/saml-sp/AssertionConsumerService`,
});

/** Writes the configuration for the benchmark’s IdP and SP, which trust each other, and returns its folder. */
export function configure({
  port = 8080,
  server,
  idp,
  sp,
  idpPeer,
  published = 'idp',
  attributes = 10,
  passwordHash = CHEAP_HASH,
  federation,
}: Variant = {}): string {
  const keys = { keystoreId: 'keys', keystorePassword: PASSWORD };
  const values = attributesOf(attributes);
  const objects = [
    { type: 'Server', listen: { port }, publicUrl: `http://127.0.0.1:${port}`, ...server },
    { type: 'Keystore', key: 'keys', file: 'keys.p12' },
    { type: 'FileUserSource', key: 'users', file: 'data/users.json' },
    {
      type: 'SamlAssertionConstructionTemplate',
      key: 'usual',
      attributes: Object.keys(values).map((name) => ({ name })),
    },
    {
      type: 'SamlIdPEndpoint',
      key: 'idp',
      keystore: { ...keys, signingKeyAlias: 'idp', signingPublicKeyAliases: [published] },
      peerSamlMetadataIds: federation ? ['sp', 'federation'] : ['sp'],
      ssoServiceSamlAssertionConstructionTemplateIds: ['usual'],
      ...idp,
    },
    {
      type: 'SamlSPEndpoint',
      key: 'sp',
      keystore: { ...keys, signingKeyAlias: 'sp', decryptionKeyAlias: 'sp' },
      peerSamlMetadataIds: ['idp'],
      signRequestMessages: false,
      ...sp,
    },
    { type: 'SamlMetadata', key: 'idp', endpointId: 'idp', ...idpPeer },
    { type: 'SamlMetadata', key: 'sp', endpointId: 'sp' },
    ...(federation
      ? [
          {
            type: 'SamlMetadata',
            key: 'federation',
            url: federation,
            refreshSeconds: 2,
            signerCertificateFile: 'data/signer.pem',
          },
        ]
      : []),
  ];
  const users = upTo(USER_COUNT).map((at) => ({ name: `user${at}`, passwordHash, attributes: values }));
  return writeFiles({
    'all.json': objects,
    'keys.p12': KEYSTORE,
    'data/users.json': { users },
    'data/signer.pem': SP_KEY.certificate.pem,
  });
}

export function authnRequestQuery(issuer: string): string {
  const request = element(
    'samlp:AuthnRequest',
    { ID: '_bench', Version: '2.0', IssueInstant: new Date().toISOString() },
    element('saml:Issuer', {}, issuer),
  );
  return `SAMLRequest=${encodeURIComponent(deflateRawSync(serialize(request)).toString('base64'))}`;
}

/** Throws unless xml-crypto verifies both of a Response's signatures. */
export function requireGenuine(samlResponse: string): void {
  const xml = Buffer.from(samlResponse, 'base64').toString();
  const verifies = (signature: string): boolean => {
    const verifier = new SignedXml({ publicCert: SIGNER.certificate.pem });
    verifier.loadSignature(signature);
    return verifier.checkSignature(xml);
  };
  const signatures = xml.match(/<ds:Signature[ >][^]*?<\/ds:Signature>/g) ?? [];
  if (signatures.length !== 2 || !signatures.every(verifies) || !xml.includes('attribute9'))
    throw new Error(`A counted reply is not the usual message:\n${xml}`);
}
