import { describe } from 'vitest';
import { startMellon } from './peers/mellon.js';
import { testClearLogin, testEncryptedLoginAndLogout, TRANSIENT } from './peers/server-sp-tests.js';

// mellon decrypts a NameID, but has no setting to encrypt one.
const MELLON = { nameId: TRANSIENT, encryptsNameId: false };

describe('mod_auth_mellon, with the metadata that its endpoint generates', () => {
  testClearLogin(startMellon, MELLON);
  testEncryptedLoginAndLogout(startMellon, { ...MELLON, toldBy: 'SOAP' });
});

describe('mod_auth_mellon, with the metadata of mellon_create_metadata', () => {
  testEncryptedLoginAndLogout((metadata) => startMellon(metadata, { generator: 'script' }), MELLON);
});
