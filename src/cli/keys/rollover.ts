import type { ValueOf } from '../../config/schema/kinds.js';
import type { KeystoreContents, KeyUse } from '../../security/keystore/keystore.js';

export type Step = 'publish' | 'switch' | 'retire';

type Aliases = NonNullable<ValueOf<'SamlSPEndpoint'>['keystore']>;
/** The properties of an endpoint's `keystore` to set. An undefined value removes the property. */
export type AliasChanges = Partial<Record<keyof Aliases, string | string[] | undefined>>;

/** The state of a key rollover, derived from the configuration alone, and what each step would change. */
export interface Rollover {
  /** The alias of the key in use. It is undefined for an endpoint that has no decryption key yet. */
  readonly current: string | undefined;
  readonly next: Step;
  readonly publish: (alias: string) => AliasChanges;
  /** The changes for the next step, unless that step is `publish`. */
  readonly advance?: AliasChanges;
}

function signingRollover(aliases: Aliases, keystore: KeystoreContents): Rollover {
  const current = keystore.aliasOfKey(aliases.signingKeyAlias);
  const chain = keystore.entries.find(({ alias }) => alias === current)?.chain ?? [];
  const published = aliases.signingPublicKeyAliases?.length ? aliases.signingPublicKeyAliases : [current];
  const anchorsCurrent = (alias: string): boolean => chain.some((link) => link.equals(keystore.certificate(alias)));
  const isNewerKey = (alias: string): boolean => {
    const certificate = keystore.certificate(alias);
    const hasKey = keystore.entries.some(({ type, chain: [own] }) => type === 'privateKey' && own?.equals(certificate));
    return hasKey && !anchorsCurrent(alias) && certificate.summary.notBefore >= (chain[0]?.summary.notBefore ?? 0);
  };
  const publish = (alias: string): AliasChanges => ({
    signingKeyAlias: current,
    signingPublicKeyAliases: [...published, alias],
  });
  const last = published.at(-1) ?? current;
  if (isNewerKey(last)) return { current, next: 'switch', publish, advance: { signingKeyAlias: last } };
  const kept = published.filter(anchorsCurrent);
  if (kept.length > 0 && kept.length < published.length)
    return { current, next: 'retire', publish, advance: { signingPublicKeyAliases: kept } };
  return { current, next: 'publish', publish };
}

function decryptionRollover({
  decryptionKeyAlias: current,
  nextDecryptionKeyAlias: next,
  previousDecryptionKeyAliases: previous,
}: Aliases): Rollover {
  const publish = (alias: string): AliasChanges =>
    current ? { nextDecryptionKeyAlias: alias } : { decryptionKeyAlias: alias };
  if (next) {
    const advance = {
      decryptionKeyAlias: next,
      nextDecryptionKeyAlias: undefined,
      previousDecryptionKeyAliases: current ? [current, ...previous] : previous,
    };
    return { current, next: 'switch', publish, advance };
  }
  return previous.length > 0
    ? { current, next: 'retire', publish, advance: { previousDecryptionKeyAliases: [] } }
    : { current, next: 'publish', publish };
}

export const rolloverOf = (use: KeyUse, aliases: Aliases, keystore: KeystoreContents): Rollover =>
  use === 'signing' ? signingRollover(aliases, keystore) : decryptionRollover(aliases);

const WAIT =
  'Wait until every peer has loaded the new metadata: an hour for those that fetch it and honour its cacheDuration, and until you have sent it to the others.';

/** What the admin must make sure of before each step. */
export const ADVICE: Record<KeyUse, Record<Step, string>> = {
  signing: {
    publish: 'Publishing adds a new certificate to the metadata, while the old key still signs.',
    switch: `The new certificate is published, and the old key still signs. ${WAIT} The metadata’s own signature changes key at the switch, so a peer that pins its signer needs the new certificate too.`,
    retire: 'The new key signs, and the old certificate is still published. Wait a few minutes for messages under way.',
  },
  decryption: {
    publish: 'Publishing adds a new key that decrypts at once, while peers still encrypt to the old one.',
    switch: 'The new key decrypts, and is published second. Wait until every node of this server has loaded it.',
    retire: `Only the new certificate is published, and the old key still decrypts. ${WAIT}`,
  },
};
