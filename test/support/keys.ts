import { sign } from 'node:crypto';
import { AsnConvert } from '@peculiar/asn1-schema';
import * as x509 from '@peculiar/asn1-x509';
import { memoize } from '../../src/util/memoize.js';
import { Crl } from '../../src/security/revocation/crl.js';
import {
  generatePrivateKey,
  issueCertificate,
  signatureAlgorithmFor,
  usageExtensions,
} from '../../src/security/x509/generate.js';
import { type KeyPair, Keystore } from '../../src/security/keystore/keystore.js';
import { quickRsaKey } from './quick-rsa.js';

export const DAY = 86_400_000;
export const PASSWORD = 'test-password';
const { digitalSignature, keyEncipherment, keyCertSign, cRLSign } = x509.KeyUsageFlags;

export const signerExtensions = () => usageExtensions(digitalSignature | keyEncipherment);
export const caExtensions = (pathLenConstraint?: number) =>
  usageExtensions(keyCertSign | cRLSign, { cA: true, pathLenConstraint });

/** Issues a certificate with its private key. The default type is EC, because EC keys are fast to generate. */
export function issue(commonName: string, { type = 'ec-256', ...options }: Record<string, unknown> = {}): KeyPair {
  return issueCertificate({
    commonName,
    privateKey: options.privateKey ?? (type === 'rsa-2048' ? quickRsaKey() : generatePrivateKey(type)),
    notBefore: Date.now() - DAY,
    notAfter: Date.now() + 365 * DAY,
    extensions: signerExtensions(),
    ...options,
  });
}

export const issueCa = (commonName: string, options = {}) =>
  issue(commonName, { extensions: caExtensions(), ...options });

const keyCache = new Map<string, KeyPair>();

/** Returns a key pair with a self-signed certificate, cached by name and type. */
export function key(name: string, type = 'rsa-2048'): KeyPair {
  const id = `${type} ${name}`;
  if (!keyCache.has(id)) keyCache.set(id, issue(name, { type }));
  return keyCache.get(id)!;
}

/** Issues an RSA certificate chain: a root, an intermediate and a leaf. */
export function chain(name: string) {
  const root = issueCa(`${name} root`, { type: 'rsa-2048' });
  const intermediate = issueCa(`${name} intermediate`, { type: 'rsa-2048', issuer: root });
  return { root, intermediate, leaf: issue(name, { type: 'rsa-2048', issuer: intermediate }) };
}

export const keyPem = ({ privateKey }: KeyPair) => privateKey.export({ type: 'pkcs8', format: 'pem' }).toString();
export const pems = (...pairs: KeyPair[]) => pairs.map(({ certificate }) => certificate.pem).join('');

/**
 * Builds a PKCS#12 file from entries by alias. A key pair becomes a key entry, and a certificate becomes a trusted
 * certificate entry. The iteration count is 1, so that the file opens quickly.
 */
export function keystoreFile(entries: Record<string, KeyPair | KeyPair['certificate']>): Buffer {
  return Object.entries(entries)
    .reduce(
      (store, [alias, entry]) =>
        'privateKey' in entry ? store.withKeyPair(alias, entry) : store.withTrustedCertificate(alias, entry),
      Keystore.empty(PASSWORD, 1),
    )
    .toFile();
}

const tbsCertificateOf = memoize(
  ({ certificate }: KeyPair) => AsnConvert.parse(certificate.der, x509.Certificate).tbsCertificate,
);

/** Builds a signed CRL in DER. A null `nextUpdate` is omitted. */
export function crlFile(
  issuer: KeyPair,
  {
    revoked = [] as KeyPair[],
    thisUpdate = Date.now() - DAY,
    nextUpdate = Date.now() + DAY,
    signer = issuer,
    extensions = undefined,
    entryExtensions = undefined,
  } = {},
): Buffer {
  const time = (at: number) => new x509.Time(new Date(at - (at % 1000)));
  const entries = revoked.map(
    (pair) =>
      new x509.RevokedCertificate({
        userCertificate: tbsCertificateOf(pair).serialNumber,
        revocationDate: time(thisUpdate),
        crlEntryExtensions: entryExtensions,
      }),
  );
  const tbsCertList = new x509.TBSCertList({
    version: x509.Version.v2,
    signature: signatureAlgorithmFor(signer.privateKey),
    issuer: tbsCertificateOf(issuer).subject,
    thisUpdate: time(thisUpdate),
    nextUpdate: nextUpdate === null ? undefined : time(nextUpdate),
    revokedCertificates: entries.length > 0 ? entries : undefined,
    crlExtensions: extensions,
  });
  const signature = Uint8Array.from(
    sign('sha256', Buffer.from(AsnConvert.serialize(tbsCertList)), signer.privateKey),
  ).buffer;
  return Buffer.from(
    AsnConvert.serialize(
      new x509.CertificateList({ tbsCertList, signatureAlgorithm: tbsCertList.signature, signature }),
    ),
  );
}

export const crl = (issuer: KeyPair, options = {}) => Crl.parseFile(crlFile(issuer, options))[0];
