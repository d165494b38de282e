import { file, header, name, object, path, secret } from '../../util/schema.js';

export const keystoreSchema = object({
  ...header,
  file: file.optional().describe('A PKCS#12 file, or a JKS file, which Signet does not change.'),
  privateKey: secret
    .optional()
    .describe(
      'One private key as PEM, instead of file. Every alias refers to it. If it is encrypted, keystorePassword is its password.',
    ),
  pkcs11: object({
    library: path.describe('The path of the vendor’s PKCS#11 library.'),
    tokenLabel: name.describe('The token’s label.'),
  })
    .optional()
    .describe('An HSM, instead of file. keystorePassword is the PIN, and each alias is a key’s label.'),
  certificateFile: file
    .optional()
    .describe(
      'The certificate for privateKey, with any chain. For an HSM, the certificates that the token does not hold.',
    ),
}).describe('Keys and certificates.');
