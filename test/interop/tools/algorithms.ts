import { NS } from '../../support/xml.js';

// These URIs are copied from the standards and not imported, so that tests detect a wrong URI in Signet's own tables.

const TRANSPORTS = {
  RSA1_5: `${NS.xenc}rsa-1_5`,
  RSA_OAEP: `${NS.xenc}rsa-oaep-mgf1p`,
  RSA_OAEP_11: `${NS.xenc11}rsa-oaep`,
};
const CIPHERS = [128, 192, 256].flatMap((bits) => [
  [`AES_${bits}_CBC`, `${NS.xenc}aes${bits}-cbc`],
  [`AES_${bits}_GCM`, `${NS.xenc11}aes${bits}-gcm`],
]);

export const ENCRYPTIONS = Object.entries(TRANSPORTS).flatMap(([keyEncryptionAlgorithm, transport]) =>
  CIPHERS.flatMap(([encryptionAlgorithm, cipher]) =>
    ['INLINE', 'PEER'].map((placement) => ({
      name: `${keyEncryptionAlgorithm}-${encryptionAlgorithm}-${placement}`,
      settings: { keyEncryptionAlgorithm, encryptionAlgorithm, keyPlacement: placement },
      transport,
      cipher,
      placement,
    })),
  ),
);

const DIGESTS = { 1: `${NS.ds}sha1`, 256: `${NS.xenc}sha256`, 384: `${NS.more}sha384`, 512: `${NS.xenc}sha512` };

const rsa = (bits: number) => ({
  name: `RSA_SHA${bits}`,
  uri: `${bits === 1 ? NS.ds : NS.more}rsa-sha${bits}`,
  digest: DIGESTS[bits],
  keyType: 'rsa-2048',
  javaName: `SHA${bits}withRSA`,
});
const ecdsa = (bits: number, curve: number) => ({
  name: `ECDSA_SHA${bits}`,
  uri: `${NS.more}ecdsa-sha${bits}`,
  digest: DIGESTS[bits],
  keyType: `ec-${curve}`,
  javaName: `SHA${bits}withECDSAinP1363Format`,
});

export const RSA_SHA256 = rsa(256);
export const SIGNATURES = [
  ...[1, 256, 384, 512].map(rsa),
  {
    ...RSA_SHA256,
    name: 'RSA_PSS_SHA256',
    uri: 'http://www.w3.org/2007/05/xmldsig-more#sha256-rsa-MGF1',
    javaName: 'RSASSA-PSS',
  },
  ecdsa(256, 256),
  ecdsa(384, 384),
  ecdsa(512, 521),
];
