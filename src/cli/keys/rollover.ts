import type { ValueOf } from '../../config/schema/kinds.js';
import type { KeystoreContents, KeyUse } from '../../security/keystore/keystore.js';

/** The steps of a key rollover, in order: publish the new key in the metadata, switch to it, and retire the old key. */
export type Step = 'publish' | 'switch' | 'retire';

/** An endpoint's `keystore` setting, which names its keys by their aliases. IdPs and SPs have the same setting. */
type Aliases = NonNullable<ValueOf<'SamlSPEndpoint'>['keystore']>;
/** The properties of an endpoint's `keystore` to set. An undefined value removes the property. */
export type AliasChanges = Partial<Record<keyof Aliases, string | string[] | undefined>>;

/** The state of a key rollover, derived from the configuration alone, and what each step would change. */
export interface Rollover {
  /** The alias of the key in use. It is undefined for an endpoint that has no decryption key yet. */
  readonly current: string | undefined;
  readonly next: Step;
  /** Returns the changes for the `publish` step, given the alias of the new key. */
  readonly publish: (alias: string) => AliasChanges;
  /** The changes for the next step, unless that step is `publish`. */
  readonly nextStepChanges?: AliasChanges;
}

/**
 * Finds the next step from the certificates that the metadata publishes. The step is `switch` if the last certificate
 * belongs to a newer private key in the keystore, `retire` if other certificates are published beside those of the
 * current key's chain, and otherwise `publish`.
 */
function signingRollover(aliases: Aliases, keystore: KeystoreContents): Rollover {
  const current = keystore.aliasOfKey(aliases.signingKeyAlias);
  const chain = keystore.entries.find(({ alias }) => alias === current)?.chain ?? [];
  const publishedAliases = aliases.signingPublicKeyAliases?.length ? aliases.signingPublicKeyAliases : [current];
  const isInCurrentChain = (alias: string): boolean =>
    chain.some((chainCertificate) => chainCertificate.equals(keystore.certificate(alias)));
  const isNewerKey = (alias: string): boolean => {
    const certificate = keystore.certificate(alias);
    const hasKey = keystore.entries.some(
      ({ type, chain: [entryCertificate] }) => type === 'privateKey' && entryCertificate?.equals(certificate),
    );
    return hasKey && !isInCurrentChain(alias) && certificate.summary.notBefore >= (chain[0]?.summary.notBefore ?? 0);
  };
  const publish = (alias: string): AliasChanges => ({
    // The current alias is written out, because the setting can be omitted only while the keystore has a single key.
    signingKeyAlias: current,
    signingPublicKeyAliases: [...publishedAliases, alias],
  });
  const lastPublished = publishedAliases.at(-1) ?? current;
  if (isNewerKey(lastPublished))
    return { current, next: 'switch', publish, nextStepChanges: { signingKeyAlias: lastPublished } };
  const aliasesToKeep = publishedAliases.filter(isInCurrentChain);
  if (aliasesToKeep.length > 0 && aliasesToKeep.length < publishedAliases.length)
    return { current, next: 'retire', publish, nextStepChanges: { signingPublicKeyAliases: aliasesToKeep } };
  return { current, next: 'publish', publish };
}

/**
 * Finds the next step from the aliases. It is `switch` if a next key is set, `retire` if previous keys are still
 * listed, and otherwise `publish`.
 */
function decryptionRollover({
  decryptionKeyAlias: current,
  nextDecryptionKeyAlias: nextAlias,
  previousDecryptionKeyAliases: previousAliases,
}: Aliases): Rollover {
  // An endpoint's first decryption key has nothing to replace, so it becomes the current key at once.
  const publish = (alias: string): AliasChanges =>
    current ? { nextDecryptionKeyAlias: alias } : { decryptionKeyAlias: alias };
  if (nextAlias) {
    const nextStepChanges = {
      decryptionKeyAlias: nextAlias,
      nextDecryptionKeyAlias: undefined,
      previousDecryptionKeyAliases: current ? [current, ...previousAliases] : previousAliases,
    };
    return { current, next: 'switch', publish, nextStepChanges };
  }
  return previousAliases.length > 0
    ? { current, next: 'retire', publish, nextStepChanges: { previousDecryptionKeyAliases: [] } }
    : { current, next: 'publish', publish };
}

export const rolloverOf = (use: KeyUse, aliases: Aliases, keystore: KeystoreContents): Rollover =>
  use === 'signing' ? signingRollover(aliases, keystore) : decryptionRollover(aliases);

const WAIT_FOR_PEERS =
  'Wait until every peer has loaded the new metadata: an hour for those that fetch it and honour its cacheDuration, and until you have sent it to the others.';

/** What the admin must make sure of before each step. */
export const ADVICE: Record<KeyUse, Record<Step, string>> = {
  signing: {
    publish: 'Publishing adds a new certificate to the metadata, while the old key still signs.',
    switch: `The new certificate is published, and the old key still signs. ${WAIT_FOR_PEERS} The metadata’s own signature changes key at the switch, so a peer that pins its signer needs the new certificate too.`,
    retire: 'The new key signs, and the old certificate is still published. Wait a few minutes for messages under way.',
  },
  decryption: {
    publish: 'Publishing adds a new key that decrypts at once, while peers still encrypt to the old one.',
    switch: 'The new key decrypts, and is published second. Wait until every node of this server has loaded it.',
    retire: `Only the new certificate is published, and the old key still decrypts. ${WAIT_FOR_PEERS}`,
  },
};
