import type { IdpSession } from '../authn/session.js';
import type { User } from '../authn/sources/source.js';
import { displayNameOf, type Peer } from '../federation/peers/peer.js';
import type { AttributeRule } from '../federation/peers/template.js';
import type { RequestContext } from '../saml/context.js';
import type { LocalParty } from '../saml/endpoint.js';
import { NAME_ID_FORMATS, type NameId } from '../saml/parts/name-id.js';
import type { Store } from '../store/store.js';
import { SetTable } from '../store/tables.js';
import { friendlyNameOf } from '../util/standard-attributes.js';
import { digestOf } from '../util/tokens.js';
import type { ReleasedAttribute } from './attribute-release.js';

/** One attribute, or the NameID, that is about to be released to an SP. The NameID has an empty name. */
export interface Disclosure {
  readonly name: string;
  readonly label?: string;
  readonly values: readonly string[];
  /** The values that the SP requested. The SP also learns which of them the user lacks. */
  readonly requestedValues?: readonly string[];
}

/** A user's consent for one SP. This is a stored format, and it contains no attribute values. */
export interface Consent {
  readonly sp: string;
  /** The SP's display name when consent was given. */
  readonly spName: string;
  /** The display names of the attributes. */
  readonly labels: readonly string[];
  readonly givenAt: number;
  /** For each attribute's name, the digest of its released and requested values. The name '' stands for the NameID. */
  readonly digests: readonly (readonly [name: string, digest: string])[];
}

/** The store may evict consents when it is full, because losing a consent only means that the user is asked again. */
const consentTable = new SetTable<Consent>('consents');
const REMEMBERED_MS = 5 * 365 * 86_400_000;

/**
 * Returns the store key of a user's consents. It uses the immutable ID if the user has one, because that ID is never
 * reassigned, so a new user with the same name is asked again. `qualifier` names the user's directory or provider, and
 * is '' for the IdP's main one.
 */
const keyOf = (idp: LocalParty, { id, qualifier = '', immutableId }: User): string[] =>
  immutableId === undefined ? [idp.id, id] : [idp.id, qualifier, immutableId];

export function disclosureOf({ rule: { name, friendlyName, onlyValues }, values }: ReleasedAttribute): Disclosure {
  return { name, label: friendlyName ?? friendlyNameOf(name) ?? name, values, requestedValues: onlyValues };
}

/**
 * Lists what a Response reveals about the user. A transient NameID is omitted, because it does not identify the user.
 * An attribute is listed even if the user has none of the requested values, because the SP learns that too.
 */
export function disclosuresIn(
  nameId: NameId | undefined,
  released: readonly ReleasedAttribute[],
  rules: readonly AttributeRule[],
): Disclosure[] {
  const isIdentifying = nameId && nameId.format !== NAME_ID_FORMATS.transient;
  // `onlyValues` lists the values that the SP requested, if it requested specific ones.
  const unmetRules = rules.filter((rule) => rule.onlyValues && !released.some((attribute) => attribute.rule === rule));
  return [
    ...(isIdentifying ? [{ name: '', values: [nameId.value] }] : []),
    ...[...released, ...unmetRules.map((rule) => ({ rule, values: [] }))].map(disclosureOf),
  ];
}

/** What one user has agreed to release to one SP. */
export class ConsentState {
  private constructor(
    private readonly idp: LocalParty,
    private readonly peer: Peer,
    private readonly user: User,
    private readonly consents: readonly Consent[],
  ) {}

  static async load(idp: LocalParty, peer: Peer, user: User, store: Store): Promise<ConsentState> {
    const userConsents = await consentsOf(idp, user, store);
    return new ConsentState(
      idp,
      peer,
      user,
      userConsents.filter(({ sp }) => sp === peer.entityId),
    );
  }

  covers(disclosure: Disclosure): boolean {
    const wanted = this.digestOf(disclosure);
    return this.consents.some(({ digests }) => digests.some(([, digest]) => digest === wanted));
  }

  /**
   * Identifies exactly what a consent page showed, for which SP and user, so that the answer applies to nothing else.
   */
  digestOfPage(disclosures: readonly Disclosure[]): string {
    return digestOf(...disclosures.map((disclosure) => this.digestOf(disclosure)));
  }

  /** Stores the consent. Earlier consent for other attributes is kept, because the SP may request different sets. */
  async save(disclosures: readonly Disclosure[], session: IdpSession, { store, now }: RequestContext): Promise<void> {
    const { idp, peer, user, consents } = this;
    const keptDigests = consents
      .flatMap(({ digests }) => digests)
      .filter(([name]) => !disclosures.some((disclosure) => disclosure.name === name));
    const consent = {
      sp: peer.entityId,
      spName: displayNameOf(peer),
      labels: [
        ...new Set([...consents.flatMap(({ labels }) => labels), ...disclosures.flatMap(({ label }) => label ?? [])]),
      ],
      givenAt: now,
      digests: [
        ...keptDigests,
        ...disclosures.map((disclosure) => [disclosure.name, this.digestOf(disclosure)] as const),
      ],
    };
    for (const earlier of consents) await consentTable.remove(store, keyOf(idp, user), earlier);
    // If the user logged in at an upstream IdP that gives them a new ID for each login, the consent could never be
    // found again, so it ends with the session.
    const expiresAt = session.data.upstream?.isTransient ? session.expiresAt : now + REMEMBERED_MS;
    await consentTable.add(store, keyOf(idp, user), consent, { expiresAt, quotaOwner: session.quotaOwner });
  }

  /** The values are sorted, because a directory returns them in no fixed order. */
  private digestOf({ name, values, requestedValues = [] }: Disclosure): string {
    return digestOf(
      ...keyOf(this.idp, this.user),
      this.peer.entityId,
      name,
      JSON.stringify([values.toSorted(), requestedValues.toSorted()]),
    );
  }
}

export const consentsOf = (idp: LocalParty, user: User, store: Store): Promise<Consent[]> =>
  consentTable.members(store, keyOf(idp, user));

/** Returns false if the user had given this SP no consent. */
export async function withdrawConsent(idp: LocalParty, user: User, sp: string, store: Store): Promise<boolean> {
  const consents = (await consentsOf(idp, user, store)).filter((consent) => consent.sp === sp);
  for (const consent of consents) await consentTable.remove(store, keyOf(idp, user), consent);
  return consents.length > 0;
}
