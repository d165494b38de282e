import { describe, expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../src/util/limits.js';
import { Keystore } from '../../src/security/keystore/keystore.js';
import { softwareCredential } from '../../src/security/keystore/private-key.js';
import { descendants, isNamed } from '../../src/xml/dom.js';
import { parseXml } from '../../src/xml/parse.js';
import { Decryptor } from '../../src/security/encryption/decrypt.js';
import { corpus } from './corpus.js';

describe.each([
  ['xmlenc', 13],
  ['xmlenc-ecdh', 3],
])('%s', (folder, count) => {
  const { manifest, read } = corpus(folder);

  test(`has ${count} vectors`, () => expect(manifest.files).toHaveLength(count));

  test.each(manifest.files)(
    '$file decrypts to its plaintext',
    async ({ file, pkcs12File, password, plaintextFile }) => {
      const keys = [softwareCredential(Keystore.open(read(pkcs12File), password).keyPair(undefined, password))];
      // Some vectors declare an ID attribute in a DTD, which no SAML message may have.
      const xml = Buffer.from(
        read(file)
          .toString()
          .replace(/<!DOCTYPE[^[>]*(\[[^]*?\])?\s*>/, ''),
      );
      const data = descendants(parseXml(xml, 'message', DEFAULT_LIMITS)).find((node) =>
        isNamed(node, 'xenc:EncryptedData'),
      );
      const decryptor = new Decryptor(
        { keys, recipient: '', legacy: ['RSA1_5'], refuseUnsignedCbc: false, limits: DEFAULT_LIMITS },
        new Set(),
      );
      expect((await decryptor.decrypt(data, false, (plaintext) => plaintext)).content).toEqual(read(plaintextFile));
    },
  );
});
