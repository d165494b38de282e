import { createSecureContext } from 'node:tls';
import { keyPairFrom, parseKeyFile } from '../../security/keystore/key-file.js';
import type { KeyPair } from '../../security/keystore/keystore.js';
import { SignetError, withErrorCode } from '../../util/errors.js';
import { digestOf } from '../../util/tokens.js';
import { openKeystore } from '../keys/keystores.js';
import type { ServerSettings } from '../model.js';
import type { Declared } from '../reading/catalog.js';
import type { Loader } from '../reading/loader.js';

type Server = Declared<'Server'>;

/**
 * Loads the TLS key and its certificates, either from PEM files or from a Keystore object. It returns undefined if TLS
 * is off, or after reporting an error.
 */
async function loadKeyPair(server: Server, loader: Loader): Promise<KeyPair | undefined> {
  const { tls } = server.value;
  if (!tls) return undefined;
  const { keystoreId, keystorePassword, keyAlias, keyFile, certificateFile } = tls;
  const password = await loader.secret(server, ['tls', 'keyPassword'], tls.keyPassword);
  if (keyFile && certificateFile && (keystoreId ?? keystorePassword ?? keyAlias) === undefined) {
    // The password's digest is part of the cache key, so that the file is parsed again when the password changes.
    const key = await loader.file(server, ['tls', 'keyFile'], keyFile, digestOf(password ?? ''), (bytes) =>
      parseKeyFile(bytes, password),
    );
    const certificates = await loader.certificates(server, ['tls', 'certificateFile'], certificateFile);
    if (!key || !certificates) return undefined;
    return loader.attempt(server, ['tls', 'certificateFile'], () => {
      // Every certificate in the file is sent, because a CA may add a cross-certificate for old clients.
      const { certificate } = keyPairFrom(key, certificates);
      return {
        privateKey: key,
        certificate,
        chain: [certificate, ...certificates.filter((candidate) => candidate !== certificate)],
      };
    });
  }
  if (!keystoreId || keystorePassword === undefined || keyFile || certificateFile)
    return server.error(
      loader.findings,
      ['tls'],
      'CONFIG_INVALID_VALUE',
      'tls needs exactly one complete source for its key.',
      {
        fix: 'Give keyFile and certificateFile, or else keystoreId and keystorePassword.',
      },
    );
  const opened = await openKeystore(server, 'tls', { keystoreId, keystorePassword }, loader);
  return (
    opened &&
    loader.attempt(server, ['tls', 'keyAlias'], () => {
      // Only an HSM keystore lacks `keyPair`, because its private keys cannot be exported.
      if ('keyPair' in opened.keystore) return opened.keystore.keyPair(keyAlias, password ?? opened.password);
      throw new SignetError('KEY_UNSUITABLE', 'Node cannot serve TLS with a key in an HSM.', {
        fix: 'Give tls a key in a file, or end TLS in a proxy.',
      });
    })
  );
}

export async function loadTls(server: Server, loader: Loader): Promise<ServerSettings['tls']> {
  const pair = await loadKeyPair(server, loader);
  if (!pair) return undefined;
  return loader.attempt(server, ['tls', server.value.tls?.keyFile ? 'keyFile' : 'keyAlias'], () => {
    const options = {
      key: pair.privateKey.export({ type: 'pkcs8', format: 'pem' }).toString(),
      cert: pair.chain.map(({ pem }) => pem).join(''),
    };
    // The context is created only to test the key, so that a bad key is reported with the configuration's other errors.
    withErrorCode('KEY_UNSUITABLE', 'TLS cannot use this key', () => createSecureContext(options));
    return options;
  });
}
