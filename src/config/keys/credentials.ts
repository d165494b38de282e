import type { Credentials } from '../../saml/endpoint.js';
import type { Credential } from '../../security/keystore/private-key.js';
import { describeKey, isSupportedKey } from '../../security/x509/keys.js';
import { SignetError } from '../../util/errors.js';
import type { DeclaredEndpoint } from '../declared-endpoint.js';
import type { JsonPath } from '../reading/json-file.js';
import type { Loader } from '../reading/loader.js';
import { credentialIn, openKeystore } from './keystores.js';

/**
 * The publicly known password of the demo's keystores. It is acceptable on loopback, because each demo generates new
 * keys, in files that only their owner can read.
 */
export const DEMO_KEYSTORE_PASSWORD = 'signet-demo';

function requireSupported(credential: Credential): Credential {
  const { key } = credential.certificate.summary;
  if (['rsa', 'ec'].includes(key.type) && isSupportedKey(key)) return credential;
  throw new SignetError('KEY_UNSUITABLE', `This is a ${describeKey(key)} key, which cannot be used here.`);
}

export const NO_CREDENTIALS: Credentials = { publishedSigning: [], decryption: [], publishedEncryption: [] };

/**
 * Loads an endpoint's keys, and returns undefined if any has an error. With `mustSign`, the keystore's only key is used
 * for signing when no alias is given. `isPublic` is true if the server's public URL is not on loopback.
 */
export async function loadCredentials(
  endpoint: DeclaredEndpoint,
  mustSign: boolean,
  isPublic: boolean,
  loader: Loader,
): Promise<Credentials | undefined> {
  const { keystore: settings } = endpoint.value;
  if (!settings) return NO_CREDENTIALS;
  const opened = await openKeystore(endpoint, 'keystore', settings, loader);
  if (!opened) return undefined;
  const { keystore, password } = opened;
  if (isPublic && password === DEMO_KEYSTORE_PASSWORD)
    endpoint.warn(loader.findings, ['keystore', 'keystorePassword'], 'DEMO_PASSWORD');
  let allLoaded = true;
  // Runs a step, and returns its result as a list of one. If the step fails, the error is reported and the list is
  // empty.
  const attempt = async <T>(path: JsonPath, step: () => T | Promise<T>): Promise<T[]> => {
    const result = await loader.attempt(endpoint, ['keystore', ...path], step);
    allLoaded &&= result !== undefined;
    return result === undefined ? [] : [result];
  };
  const passwordIn = async (property: 'signingKeyPassword' | 'decryptionKeyPassword'): Promise<string> =>
    (await loader.secret(endpoint, ['keystore', property], settings[property])) ?? password;
  const signingPassword = await passwordIn('signingKeyPassword');
  const decryptionPassword = await passwordIn('decryptionKeyPassword');
  // Loads a decryption key as a list of one, or returns an empty list if there is no alias or the key fails to load.
  // The decryption password is tried first, and then `fallbacks`.
  const decryptionKey = async (
    path: JsonPath,
    alias: string | undefined,
    ...fallbacks: string[]
  ): Promise<Credential[]> =>
    alias === undefined
      ? []
      : attempt(path, () =>
          credentialIn(keystore, alias, 'decryption', [decryptionPassword, ...fallbacks]).then(requireSupported),
        );

  const needsSigningKey = mustSign || settings.signingKeyAlias !== undefined;
  const [signing] = needsSigningKey
    ? await attempt(['signingKeyAlias'], () =>
        credentialIn(keystore, settings.signingKeyAlias, 'signing', [signingPassword]).then(requireSupported),
      )
    : [];
  const listedCertificates = await Promise.all(
    (settings.signingPublicKeyAliases ?? []).map((alias, index) =>
      attempt(['signingPublicKeyAliases', index], () => keystore.certificate(alias)),
    ),
  );
  const publishedDecryptionKeys = [
    ...(await decryptionKey(['decryptionKeyAlias'], settings.decryptionKeyAlias)),
    ...(await decryptionKey(['nextDecryptionKeyAlias'], settings.nextDecryptionKeyAlias, password)),
  ];
  const previousKeys = await Promise.all(
    settings.previousDecryptionKeyAliases.map((alias, index) =>
      decryptionKey(['previousDecryptionKeyAliases', index], alias, password),
    ),
  );
  if (!allLoaded) return undefined;
  return {
    signing,
    publishedSigning: listedCertificates.length > 0 || !signing ? listedCertificates.flat() : [signing.certificate],
    decryption: [...publishedDecryptionKeys, ...previousKeys.flat()],
    publishedEncryption: publishedDecryptionKeys.map(({ certificate }) => certificate),
  };
}
