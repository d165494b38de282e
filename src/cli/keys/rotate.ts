import type { DeclaredEndpoint } from '../../config/declared-endpoint.js';
import { credentialIn, openKeystore, type OpenKeystore } from '../../config/keys/keystores.js';
import type { HsmKeystore } from '../../security/hsm/keystore.js';
import { Keystore, type KeyUse } from '../../security/keystore/keystore.js';
import { generateKeyPair } from '../../security/x509/generate.js';
import { KEY_TYPES, type KeyType } from '../../security/x509/keys.js';
import { SignetError } from '../../util/errors.js';
import { readText } from '../../util/files.js';
import { applyChanges, withConfigLock, withFileLock } from '../edit.js';
import { withValue } from '../json-edit.js';
import { endpointNamed, loadEndpointsOnly } from '../load.js';
import { print, shellWord } from '../output.js';
import { ADVICE, type AliasChanges, type Rollover, rolloverOf, type Step } from './rollover.js';

export interface RotateOptions {
  readonly config: string;
  readonly alias?: string;
  readonly type?: KeyType;
  readonly days: number;
}

interface RotationState extends OpenKeystore {
  readonly keystore: Keystore | HsmKeystore;
  /** The endpoint as the configuration declares it, with the location of its JSON. */
  readonly declared: DeclaredEndpoint;
  readonly keyPassword: string;
  readonly rollover: Rollover;
}

async function readRotationState(endpointKey: string, keyUse: KeyUse, directory: string): Promise<RotationState> {
  const { deployment, parsed } = await loadEndpointsOnly(directory);
  const { id } = endpointNamed(deployment, endpointKey);
  const declared = parsed.plans.find(({ endpoint }) => endpoint.id === id)?.declared;
  const keystoreSettings = declared?.value.keystore;
  const opened = keystoreSettings && (await openKeystore(declared, 'keystore', keystoreSettings, parsed.loader));
  const { path, keystore } = opened ?? {};
  const isFile = path !== undefined && keystore instanceof Keystore;
  // Only an HSM's keystore has a `credential` method.
  if (!opened || !keystore || !(isFile || 'credential' in keystore))
    throw new SignetError('CONFIG_CONFLICT', `"${endpointKey}" has no keystore that is a PKCS#12 file or an HSM.`, {
      fix: 'Make one with signet keys generate, and name it in the endpoint.',
    });
  const keyPassword = await parsed.loader.secret(declared, ['keystore'], keystoreSettings[`${keyUse}KeyPassword`]);
  return {
    ...opened,
    keystore,
    declared,
    keyPassword: keyPassword ?? opened.password,
    rollover: rolloverOf(keyUse, keystoreSettings, keystore),
  };
}

/**
 * Returns the key to publish. If `--alias` names a key in the keystore, that key is used. Otherwise a key is generated,
 * by default of the same type as the current one, and `file` is the keystore's new content.
 */
async function findOrGenerateKey(
  { keystore, keyPassword, rollover, declared }: RotationState,
  keyUse: KeyUse,
  options: RotateOptions,
): Promise<{ alias: string; file?: Buffer }> {
  if (options.alias && keystore.has(options.alias)) {
    // The result is not needed. The call throws if the private key cannot be loaded.
    await credentialIn(keystore, options.alias, keyUse, [keyPassword]);
    return { alias: options.alias };
  }
  if (!(keystore instanceof Keystore))
    throw new SignetError(
      'KEYSTORE_ALIAS_MISSING',
      `Signet makes no keys in an HSM. The token has: ${keystore.entries.map(({ alias }) => `"${alias}"`).join(', ')}.`,
      {
        fix: 'Make the key and its certificate with the vendor’s tools, and give its label as --alias.',
      },
    );
  const defaultAlias = `${keyUse}-${new Date().toISOString().slice(0, 10)}`;
  let alias = options.alias ?? defaultAlias;
  for (let suffix = 2; keystore.has(alias); suffix++) alias = `${defaultAlias}-${suffix}`;
  const oldCertificate = rollover.current ? keystore.certificate(rollover.current) : undefined;
  const type =
    options.type ??
    KEY_TYPES.find(
      (keyType) => keyType === `${oldCertificate?.summary.key.type}-${oldCertificate?.summary.key.bits}`,
    ) ??
    'rsa-2048';
  const commonName = oldCertificate?.details.subject.commonName ?? declared.key;
  const pair = generateKeyPair({ commonName, type, days: options.days, chain: false }, Date.now());
  return { alias, file: keystore.withKeyPair(alias, pair, keyPassword).toFile() };
}

/**
 * Writes the new keystore, if there is one, and then the endpoint's aliases. With that order, a running server never
 * reads an alias before its key exists. Both files are restored if the configuration no longer loads.
 */
async function writeChanges(
  { declared: { json }, path }: RotationState,
  changes: AliasChanges,
  keystoreContent: Buffer | undefined,
  directory: string,
): Promise<void> {
  const text = Object.entries(changes).reduce(
    (edited, [property, value]) => withValue(edited, [...json.path, 'keystore', property], value),
    await readText(json.file),
  );
  const keystoreChanges = keystoreContent && path ? [{ file: path, content: keystoreContent }] : [];
  await applyChanges([...keystoreChanges, { file: json.file, content: text }], () => loadEndpointsOnly(directory));
}

async function takeStep(endpointKey: string, keyUse: KeyUse, step: Step, options: RotateOptions): Promise<void> {
  const state = await readRotationState(endpointKey, keyUse, options.config);
  const { next, nextStepChanges, publish } = state.rollover;
  // A new key may be published while the previous rollover's old key still awaits `retire`, but not while another new
  // key awaits `switch`.
  if (step === 'publish' && next !== 'switch') {
    const { alias, file: newKeystoreContent } = await findOrGenerateKey(state, keyUse, options);
    await writeChanges(state, publish(alias), newKeystoreContent, options.config);
    const existingAliases = state.keystore.entries.map((entry) => `"${entry.alias}"`).join(', ');
    if (!newKeystoreContent) return print(`Published the key "${alias}", which was in the keystore.`);
    print(`Made a new key, "${alias}", and published it.`);
    if (options.alias)
      print(
        `The keystore had no such alias, only ${existingAliases}. If you meant one of those, put the two old files back.`,
      );
    return;
  }
  if (step !== next || !nextStepChanges)
    throw new SignetError(
      'ROTATION_OUT_OF_ORDER',
      `The next step for the ${keyUse} key of "${endpointKey}" is ${next}, not ${step}.`,
    );
  return writeChanges(state, nextStepChanges, undefined, options.config);
}

/**
 * Takes one step of a key rollover, if `step` is given, and then prints where the rollover stands. The steps are to
 * publish the new key in the metadata, to switch to it, and to retire the old key.
 */
export async function rotate(
  endpointKey: string,
  keyUse: KeyUse,
  step: Step | undefined,
  options: RotateOptions,
): Promise<void> {
  if (step) {
    // This first read only finds the keystore file to lock, which an HSM lacks. `takeStep` reads again under the locks.
    const { path } = await readRotationState(endpointKey, keyUse, options.config);
    const runStep = (): Promise<void> => takeStep(endpointKey, keyUse, step, options);
    await withConfigLock(options.config, () => (path ? withFileLock(path, runStep) : runStep()));
  }
  const { current = 'none', next } = (await readRotationState(endpointKey, keyUse, options.config)).rollover;
  print(`The ${keyUse} key of "${endpointKey}" is "${current}".`);
  if (step && next === 'publish') print('The rollover is complete. Any old key stays in the keystore, unused.');
  else
    print([
      ADVICE[keyUse][next],
      `Next: signet keys rotate ${shellWord(endpointKey)} ${keyUse} ${next} --config ${shellWord(options.config)}`,
    ]);
}
