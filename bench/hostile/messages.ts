import { createCipheriv, hash, publicEncrypt, randomBytes, sign } from 'node:crypto';
import { DEFAULT_LIMITS } from '../../src/util/limits.js';
import { randomId } from '../../src/util/tokens.js';
import type { KeyPair } from '../../src/security/keystore/keystore.js';
import { NAMESPACES } from '../../src/xml/namespaces.js';
import { parseXml } from '../../src/xml/parse.js';
import { CANONICALIZATIONS, DIGESTS, ENVELOPED_SIGNATURE, SIGNATURES } from '../../src/security/algorithms.js';
import { canonicalize } from '../../src/security/signing/canonicalize.js';

// These messages are built as strings, so that they can contain XML that Signet’s own builder would never write.

export const repeated = (count: number, make: (at: number) => string): string =>
  Array.from({ length: count }, (_, at) => make(at)).join('');

/** Repeats `make` as often as fits into `bytes`. The default leaves room for the rest of a message. */
export const filling = (make: (at: number) => string, bytes = DEFAULT_LIMITS.messageBytes - 20_000): string =>
  repeated(Math.floor(bytes / Buffer.byteLength(make(99_999))), make);

const instant = (seconds = 0): string => new Date(Date.now() + seconds * 1000).toISOString();
const header = (): string => `ID="${randomId()}" Version="2.0" IssueInstant="${instant()}"`;
const SAML = `xmlns:saml="${NAMESPACES.saml}"`;

export const message = (kind: string, issuer: string, attributes: string, body: string): string =>
  `<samlp:${kind} xmlns:samlp="${NAMESPACES.samlp}" ${SAML} ${header()} ${attributes}><saml:Issuer>${issuer}</saml:Issuer>${body}</samlp:${kind}>`;

export const attribute = (name: string, ...values: string[]): string =>
  `<saml:Attribute Name="${name}">${values.map((value) => `<saml:AttributeValue>${value}</saml:AttributeValue>`).join('')}</saml:Attribute>`;

export const confirmation = (recipient: string): string =>
  `<saml:SubjectConfirmation Method="urn:oasis:names:tc:SAML:2.0:cm:bearer"><saml:SubjectConfirmationData NotOnOrAfter="${instant(300)}" Recipient="${recipient}"/></saml:SubjectConfirmation>`;

export const authnStatement = (index: string): string =>
  `<saml:AuthnStatement AuthnInstant="${instant()}" SessionIndex="${index}"><saml:AuthnContext/></saml:AuthnStatement>`;

export interface AssertionParts {
  readonly nameId?: string;
  readonly confirmations?: string;
  readonly audiences?: string;
  readonly statements?: string;
  readonly attributes?: string;
}

export function assertion(issuer: string, sp: string, parts: AssertionParts = {}): string {
  const {
    nameId = 'alice',
    confirmations = confirmation(`${sp}/AssertionConsumerService`),
    audiences = `<saml:Audience>${sp}</saml:Audience>`,
    statements = authnStatement(randomId()),
    attributes = attribute('mail', 'alice@example.org'),
  } = parts;
  return (
    `<saml:Assertion ${SAML} ${header()}><saml:Issuer>${issuer}</saml:Issuer>` +
    `<saml:Subject><saml:NameID>${nameId}</saml:NameID>${confirmations}</saml:Subject>` +
    `<saml:Conditions><saml:AudienceRestriction>${audiences}</saml:AudienceRestriction></saml:Conditions>` +
    `${statements}<saml:AttributeStatement>${attributes}</saml:AttributeStatement></saml:Assertion>`
  );
}

export function response(issuer: string, sp: string, content: string, declarations = ''): string {
  const status = '<samlp:Status><samlp:StatusCode Value="urn:oasis:names:tc:SAML:2.0:status:Success"/></samlp:Status>';
  return message('Response', issuer, `Destination="${sp}/AssertionConsumerService" ${declarations}`, status + content);
}

export const x509Data = (certificates: KeyPair['chain']): string =>
  `<ds:X509Data>${certificates.map(({ summary }) => `<ds:X509Certificate>${summary.base64}</ds:X509Certificate>`).join('')}</ds:X509Data>`;

/** Signs the root element as a standalone document. The `presented` certificates go into KeyInfo. */
export function signed(
  xml: string,
  { privateKey }: KeyPair,
  { exclusive = true, presented = [] as KeyPair['chain'] } = {},
): string {
  const canonical = (text: string): string =>
    canonicalize(parseXml(Buffer.from(text), 'metadata', DEFAULT_LIMITS), { exclusive, comments: false, prefixes: [] });
  const form = CANONICALIZATIONS[exclusive ? 'exclusive' : 'inclusive'].uri;
  const algorithm = SIGNATURES[privateKey.asymmetricKeyType === 'ec' ? 'ECDSA_SHA256' : 'RSA_SHA256'].uri;
  const signedInfo =
    `<ds:SignedInfo xmlns:ds="${NAMESPACES.ds}" ${SAML}><ds:CanonicalizationMethod Algorithm="${form}"/><ds:SignatureMethod Algorithm="${algorithm}"/>` +
    `<ds:Reference URI="#${/ ID="([^"]+)"/.exec(xml)?.[1]}"><ds:Transforms><ds:Transform Algorithm="${ENVELOPED_SIGNATURE}"/><ds:Transform Algorithm="${form}"/></ds:Transforms>` +
    `<ds:DigestMethod Algorithm="${DIGESTS.sha256.uri}"/><ds:DigestValue>${hash('sha256', canonical(xml), 'base64')}</ds:DigestValue></ds:Reference></ds:SignedInfo>`;
  const value = sign('sha256', Buffer.from(canonical(signedInfo)), { key: privateKey, dsaEncoding: 'ieee-p1363' });
  const keyInfo = presented.length > 0 ? `<ds:KeyInfo>${x509Data(presented)}</ds:KeyInfo>` : '';
  const signature = `<ds:Signature xmlns:ds="${NAMESPACES.ds}">${signedInfo}<ds:SignatureValue>${value.toString('base64')}</ds:SignatureValue>${keyInfo}</ds:Signature>`;
  return xml.replace('</saml:Issuer>', (end) => end + signature);
}

/** Returns a function that encrypts any number of elements under one wrapped key. */
export function encrypting({ certificate }: KeyPair): (name: string, xml: string, declarations?: string) => string {
  const key = randomBytes(16);
  const cipherData = (bytes: Buffer): string =>
    `<CipherData><CipherValue>${bytes.toString('base64')}</CipherValue></CipherData>`;
  const wrapped = `<EncryptedKey><EncryptionMethod Algorithm="${NAMESPACES.xenc}rsa-oaep-mgf1p"/>${cipherData(publicEncrypt(certificate.publicKey, key))}</EncryptedKey>`;
  return (name, xml, declarations = '') => {
    const iv = randomBytes(12);
    const cipher = createCipheriv('aes-128-gcm', key, iv);
    const bytes = Buffer.concat([iv, cipher.update(xml), cipher.final(), cipher.getAuthTag()]);
    const method = `<EncryptionMethod Algorithm="${NAMESPACES.xenc11}aes128-gcm"/>`;
    const info = `<ds:KeyInfo xmlns:ds="${NAMESPACES.ds}">${wrapped}</ds:KeyInfo>`;
    return `<saml:${name} ${declarations}><EncryptedData xmlns="${NAMESPACES.xenc}">${method}${info}${cipherData(bytes)}</EncryptedData></saml:${name}>`;
  };
}
