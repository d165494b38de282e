import { createPrivateKey, type KeyObject } from 'node:crypto';
import { SignetError } from '../../util/errors.js';
import { buildChain, type Certificate } from '../x509/certificate.js';
import type { KeyPair } from './keystore.js';

export const isEncryptedPem = (file: Buffer): boolean =>
  /BEGIN ENCRYPTED|Proc-Type: *4,ENCRYPTED/.test(file.toString());

/** Parses a PKCS#8, PKCS#1 or SEC 1 key in PEM, and ignores any text around it. */
export function parseKeyFile(file: Buffer, passphrase = ''): KeyObject {
  try {
    return createPrivateKey({ key: file, passphrase });
  } catch {
    if (isEncryptedPem(file))
      throw new SignetError('KEY_PASSWORD_WRONG', 'The key file is encrypted, and its password is wrong or missing.', {
        fix: 'Give it in SIGNET_PEM_PASSWORD for a command, in keyPassword for tls, or in keystorePassword for a Keystore’s privateKey.',
      });
    throw new SignetError('KEY_UNSUITABLE', 'The file holds no private key in PEM.', {
      fix: 'Name the file that has a "BEGIN … PRIVATE KEY" line.',
    });
  }
}

/** Finds the key's certificate and that certificate's issuers among certificates in any order. */
export function keyPairFrom(privateKey: KeyObject, certificates: readonly Certificate[]): KeyPair {
  const certificate = certificates.find((candidate) => candidate.belongsTo(privateKey));
  if (certificate) return { privateKey, certificate, chain: buildChain(certificate, certificates) };
  throw new SignetError('KEY_CERTIFICATE_MISMATCH', 'None of the certificates is for this private key.', {
    received: certificates.map(({ summary }) => summary.subject).join('; '),
    fix: 'Give the certificate that was issued for this key.',
  });
}
