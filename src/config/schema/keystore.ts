import { file, header, name, object, path, secret } from '../../util/schema.js';

export const keystoreSchema = object({
  ...header,
  file: file.optional().describe('A PKCS#12 file.'),
  privateKey: secret
    .optional()
    .describe(
      'In place of file: one key as PEM, which every alias names. keystorePassword is its password, if it has one.',
    ),
  pkcs11: object({
    library: path.describe('The path of the vendor’s PKCS#11 library.'),
    tokenLabel: name.describe('The token’s label.'),
  })
    .optional()
    .describe('In place of file: an HSM. keystorePassword is the PIN, and an alias is a label.'),
  certificateFile: file
    .optional()
    .describe('The certificate of privateKey, with any chain; or those that a token lacks.'),
}).describe('Keys and certificates.');
