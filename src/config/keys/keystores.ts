import type { HsmKeystore } from '../../security/hsm/keystore.js';
import { keyPairFrom, parseKeyFile } from '../../security/keystore/key-file.js';
import { Keystore, type KeyUse } from '../../security/keystore/keystore.js';
import { type Credential, softwareCredential } from '../../security/keystore/private-key.js';
import { type SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import { DEFAULT_LIMITS } from '../../util/limits.js';
import type { FileOrContent, Reference, Secret } from '../../util/schema.js';
import { digestOf } from '../../util/tokens.js';
import type { Declared } from '../reading/catalog.js';
import { type Loader, sourceName } from '../reading/loader.js';
import type { Kind } from '../schema/kinds.js';

/**
 * An opened keystore. A keystore file or PEM key has the method `keyPair`. An HSM lacks that method, because its private
 * keys cannot be exported, so the method's presence tells the two apart.
 */
type Keys = Pick<Keystore, 'keyPair' | 'certificate'> | HsmKeystore;

/** Unlocks a key, trying each password in turn. An HSM needs no key password. */
export const credentialIn = async (
  keys: Keys,
  alias: string | undefined,
  keyUse: KeyUse,
  passwords: string[],
): Promise<Credential> =>
  'keyPair' in keys ? softwareCredential(keys.keyPair(alias, ...passwords)) : keys.credential(alias, keyUse);

export interface OpenKeystore {
  /** Set only for a keystore that is a file. */
  readonly path?: string;
  readonly keystore: Keys;
  readonly password: string;
}

/** Opens a Keystore that is one PEM key with its certificates. Every alias refers to that key. */
async function openPem(
  declared: Declared<'Keystore'>,
  certificateFile: FileOrContent,
  password: string | undefined,
  loader: Loader,
): Promise<Keys | undefined> {
  const text = await loader.secret(declared, ['privateKey'], declared.value.privateKey);
  // The parsed key is cached, and the password's digest makes a changed password miss that cache.
  const key =
    text !== undefined &&
    (await loader.file(declared, ['privateKey'], { text }, ['key', digestOf(password ?? '')], (bytes) =>
      parseKeyFile(bytes, password),
    ));
  const certificates = await loader.certificates(declared, ['certificateFile'], certificateFile);
  const pair =
    key && certificates && (await loader.attempt(declared, ['certificateFile'], () => keyPairFrom(key, certificates)));
  return pair ? { keyPair: () => pair, certificate: () => pair.certificate } : undefined;
}

/** Opens a PKCS#11 token in an HSM. */
async function openToken(
  declared: Declared<'Keystore'>,
  { library, tokenLabel }: { library: string; tokenLabel: string },
  pin: string,
  onWrongPin: (error: SignetError) => undefined,
  loader: Loader,
): Promise<HsmKeystore | undefined> {
  const { certificateFile } = declared.value;
  const externalCertificates = certificateFile
    ? await loader.certificates(declared, ['certificateFile'], certificateFile)
    : [];
  // The current loading step must not be cached, because Signet cannot see when a token's contents change.
  loader.neverReuse();
  // A library name without a slash is looked up on the operating system's library search path.
  const access = { library: library.includes('/') ? declared.resolve(library) : library, tokenLabel, pin };
  const limits = loader.catalog.all('Server')[0]?.value.limits ?? DEFAULT_LIMITS;
  try {
    return (
      externalCertificates &&
      (await (await import('../../security/hsm/keystore.js')).HsmKeystore.open(access, externalCertificates, limits))
    );
  } catch (thrown) {
    const error = signetErrorOrRethrow(thrown);
    return error.code === 'HSM_PIN_REFUSED'
      ? onWrongPin(error)
      : loader.findings.error(declared.json.place(['pkcs11']), error.problem);
  }
}

/** Opens a keystore. `property` says where in `owner` the `keystoreId` and `keystorePassword` are configured. */
export async function openKeystore(
  owner: Declared<Kind>,
  property: string,
  { keystoreId, keystorePassword }: { keystoreId: Reference; keystorePassword?: Secret },
  loader: Loader,
): Promise<OpenKeystore | undefined> {
  const passwordPath = [property, 'keystorePassword'];
  const [declared] = loader.catalog.find(owner, [property, 'keystoreId'], keystoreId, 'Keystore');
  const password = await loader.secret(owner, passwordPath, keystorePassword);
  if (!declared || (password === undefined && keystorePassword !== undefined)) return undefined;
  const { file, privateKey, certificateFile, pkcs11 } = declared.value;
  if (!file && !pkcs11 && privateKey !== undefined && certificateFile) {
    const keystore = await openPem(declared, certificateFile, password, loader);
    return keystore && { keystore, password: password ?? '' };
  }
  // `has` looks at the object as it was written. A property that was written but is missing from the validated value
  // was invalid, and has already been reported.
  if (
    (!file && declared.has(['file'])) ||
    (!pkcs11 && declared.has(['pkcs11'])) ||
    (password === undefined && owner.has(passwordPath))
  )
    return undefined;
  // A complete PEM keystore was handled above. Exactly one of `file` and `pkcs11` must therefore be set, `privateKey`
  // must be absent, and `certificateFile` is allowed only with `pkcs11`.
  if (!file === !pkcs11 || privateKey !== undefined || (file && certificateFile))
    return declared.error(
      loader.findings,
      ['file'],
      'CONFIG_INVALID_VALUE',
      'A Keystore needs exactly one complete source for its keys.',
      {
        fix: 'Give file, or pkcs11, or else privateKey and certificateFile.',
      },
    );
  if (password === undefined)
    return owner.error(
      loader.findings,
      passwordPath,
      'CONFIG_INVALID_VALUE',
      'This property is required, and missing.',
      {
        fix: 'Add it: a string, {"env": "NAME"} or {"file": "path"}.',
      },
    );
  if (!file) {
    const onWrongPin = (error: SignetError): undefined =>
      loader.findings.error(owner.json.place(passwordPath), error.problem);
    const keystore = pkcs11 && (await openToken(declared, pkcs11, password, onWrongPin, loader));
    return keystore && { keystore, password };
  }

  const open = (bytes: Buffer): Keystore | undefined => {
    try {
      return Keystore.open(bytes, password);
    } catch (thrown) {
      // A wrong password is reported at the object that gives the password, not at the Keystore object.
      const { code, message } = signetErrorOrRethrow(thrown);
      if (code !== 'KEYSTORE_PASSWORD_WRONG') throw thrown;
      return owner.error(loader.findings, passwordPath, code, `${sourceName(declared, file)}: ${message}`);
    }
  };
  const keystore = await loader.file(declared, ['file'], file, digestOf(password), open);
  return keystore && { path: typeof file === 'string' ? declared.resolve(file) : undefined, password, keystore };
}
