import { constants, createPublicKey, generateKeyPairSync, randomBytes, sign } from 'node:crypto';
import { AsnConvert } from '@peculiar/asn1-schema';
import * as x509 from '@peculiar/asn1-x509';
import { expect, test } from 'vitest';
import { Certificate } from '../../../src/security/x509/certificate.js';
import { TrustEngine } from '../../../src/security/cert-path/trust-engine.js';
import { issue, issueCa } from '../../support/keys.js';

const root = issueCa('root', { type: 'rsa-2048' });
const leaf = issue('leaf', { issuer: root });
const bytes = (hex) => Uint8Array.from(Buffer.from(hex, 'hex')).buffer;
const rsa = (lastArc, parameters = null) =>
  new x509.AlgorithmIdentifier({ algorithm: `1.2.840.113549.1.1.${lastArc}`, parameters });
const [MD5, SHA1, SHA256, SHA512] = [4, 5, 11, 13].map((lastArc) => rsa(lastArc));
const PSS_SHA256 = rsa(10, bytes('3011a00f300d06096086480165030402010500'));
const PSS_SHA1 = rsa(10, bytes('3000'));
const PSS_MD5 = rsa(10, bytes('3010a00e300c06082a864886f70d02050500'));
const ECDSA = new x509.AlgorithmIdentifier({ algorithm: '1.2.840.10045.4.3.2' });
const PSS = constants.RSA_PKCS1_PSS_PADDING;

/** Re-signs the leaf with the root's key and these options, and validates it. Returns 'trusted' or the error code. */
function verdict({ algorithm = SHA256, outer = algorithm, hash = 'sha256', padding, publicKey, legacy = [], listed }) {
  const { tbsCertificate } = AsnConvert.parse(leaf.certificate.der, x509.Certificate);
  tbsCertificate.signature = algorithm;
  if (publicKey)
    tbsCertificate.subjectPublicKeyInfo = AsnConvert.parse(
      publicKey.export({ type: 'spki', format: 'der' }),
      x509.SubjectPublicKeyInfo,
    );
  const signature = sign(hash, Buffer.from(AsnConvert.serialize(tbsCertificate)), { key: root.privateKey, padding });
  const whole = { tbsCertificate, signatureAlgorithm: outer, signatureValue: Uint8Array.from(signature).buffer };
  try {
    const certificate = Certificate.parse(Buffer.from(AsnConvert.serialize(new x509.Certificate(whole))));
    const certificates = [listed ? certificate : root.certificate];
    const trust = new TrustEngine({ certificates, validatePaths: !listed, signerSubjects: [], crls: [], legacy });
    return trust.accept(certificate, [], Date.now()) && 'trusted';
  } catch ({ code }) {
    return code;
  }
}

test.each([
  ['SHA-512', { algorithm: SHA512, hash: 'sha512' }, 'trusted'],
  ['PSS', { algorithm: PSS_SHA256, padding: PSS }, 'trusted'],
  ['SHA-1', { algorithm: SHA1, hash: 'sha1' }, 'ALGORITHM_LEGACY'],
  ['SHA-1, where that is allowed', { algorithm: SHA1, hash: 'sha1', legacy: ['SHA1'] }, 'trusted'],
  ['RSASSA-PSS with its default hash, SHA-1', { algorithm: PSS_SHA1, hash: 'sha1', padding: PSS }, 'ALGORITHM_LEGACY'],
  ['MD5', { algorithm: MD5, hash: 'md5', legacy: ['SHA1'] }, 'ALGORITHM_UNSUPPORTED'],
  ['PSS and MD5', { algorithm: PSS_MD5, hash: 'md5', padding: PSS }, 'ALGORITHM_UNSUPPORTED'],
  ['PKCS#1 v1.5 padding but declares RSASSA-PSS', { algorithm: PSS_SHA256 }, 'CERTIFICATE_SIGNATURE_INVALID'],
  ['RSA but declares ECDSA', { algorithm: ECDSA }, 'CERTIFICATE_SIGNATURE_INVALID'],
  ['a signatureAlgorithm that differs from the one in tbsCertificate', { outer: SHA512 }, 'CERTIFICATE_MALFORMED'],
])('validates or refuses a certificate that is signed with %s', (_, options, expected) =>
  expect(verdict(options)).toBe(expected),
);

const rsaOf = (bits) =>
  createPublicKey({
    format: 'jwk',
    key: { kty: 'RSA', e: 'AQAB', n: Buffer.from([255, ...randomBytes(bits / 8 - 2), 1]).toString('base64url') },
  });

test.each([
  ['RSA-8192', rsaOf(8192), 'trusted'],
  ['RSA-8200', rsaOf(8200), 'ALGORITHM_UNSUPPORTED'],
  ['RSA-1016', rsaOf(1016), 'ALGORITHM_UNSUPPORTED'],
  ['secp256k1', generateKeyPairSync('ec', { namedCurve: 'secp256k1' }).publicKey, 'ALGORITHM_UNSUPPORTED'],
  ['Ed25519', generateKeyPairSync('ed25519').publicKey, 'ALGORITHM_UNSUPPORTED'],
  ['DSA', generateKeyPairSync('dsa', { modulusLength: 1024 }).publicKey, 'ALGORITHM_UNSUPPORTED'],
])(
  'a signer’s %s key gets the same result below a CA as when it is listed directly, with RSA_1024 allowed',
  (_, publicKey, expected) => {
    const verdicts = [false, true].map((listed) => verdict({ publicKey, listed, legacy: ['RSA_1024'] }));
    expect(verdicts).toEqual([expected, expected]);
  },
);
