import type { RequestContext } from '../../saml/context.js';
import { type DurableStore, isDurable } from '../../store/store.js';
import { StoredNames } from '../../store/stored-names.js';
import { PermanentTable } from '../../store/tables.js';
import { decryptJson, encryptJson } from '../../util/encrypted-json.js';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import { digestOf } from '../../util/tokens.js';
import type { AuthnEndpoint, SecondFactor } from '../endpoint.js';
import { unqualifiedIdOf } from '../sources/directory.js';
import { isPasswordSource, type User } from '../sources/source.js';
import { type Ownership, ownershipOf, passwordSourceByKey } from './ownership.js';
import { type FactorOwner, type FactorRecord, type Factors, isEnrolled } from './records.js';

const encryptedRecords = new PermanentTable<string>('factors');
const OWNER_NAMES = new StoredNames({ immutableId: 'lastingId' });

/** How many times an update is tried when concurrent writers keep changing the record. */
const MAX_TRIES = 20;

/**
 * Returns the handle of a record, which is its ID in the store and the WebAuthn user handle of its passkeys.
 *
 * A user's immutable ID survives a rename, but is unique only within one user source (such as a file or a directory).
 * Users of different sources can have the same one, so each ID has a numbered series of records. Records are never
 * deleted, so the series ends at the first gap. Passkeys contain these handles, so the format must never change.
 */
const handleAt = (immutableId: string, position: number): string =>
  position === 0 ? digestOf('factors', immutableId) : digestOf('factors', immutableId, String(position));

/** One position in the series of records for an immutable ID. */
interface Slot {
  readonly handle: string;
  readonly ciphertext?: string;
  readonly record?: FactorRecord;
  /**
   * Whether the record is the user's `own`, is `shared` (the same person enrolled it through another source), is
   * `foreign` (it does not apply to the user), or is `unclear`. It is absent if there is no readable record.
   */
  readonly ownership?: Ownership;
  /**
   * Why this IdP cannot use the record. An unusable record never counts as "no factors", which would let a password
   * alone log in.
   */
  readonly failure?: SignetError;
}

const NO_FACTORS = { revision: 0, passkeys: [], recoveryCodes: [], wrongCodes: 0 };

const unreadableError = (): SignetError =>
  new SignetError(
    'FACTORS_UNREADABLE',
    'The user’s factors were stored under another secondFactor.secret, or are damaged.',
  );

function decryptRecord(handle: string, ciphertext: string, keys: readonly Buffer[]): FactorRecord | undefined {
  for (const key of keys) {
    const record = decryptJson<FactorRecord>(ciphertext, key, handle);
    if (record) return { ...record, owner: OWNER_NAMES.fromStored(record.owner) };
  }
  return undefined;
}

/** Reads and writes the second factors of an IdP's users. Each record is encrypted, and bound to its handle. */
export class FactorStore {
  readonly policy: SecondFactor;
  private readonly store: DurableStore;
  private readonly endpoints: RequestContext['endpoints'];

  constructor(
    private readonly idp: AuthnEndpoint,
    { store, endpoints }: Pick<RequestContext, 'store' | 'endpoints'>,
  ) {
    if (!idp.secondFactor)
      throw new SignetError('CONFIG_CONFLICT', `"${idp.key}" has no secondFactor.`, {
        fix: 'Set secondFactor on that IdP.',
      });
    // Reloading the configuration can enable second factors, but only a restart replaces the in-memory store.
    if (!isDurable(store))
      throw new SignetError(
        'STORE_UNAVAILABLE',
        'Second factors need a durable store, and this process still uses its memory.',
        { fix: 'Restart Signet.' },
      );
    this.policy = idp.secondFactor;
    this.store = store;
    this.endpoints = endpoints;
  }

  async load(user: User): Promise<Factors> {
    return this.factorsIn(await this.slotOf(user), user);
  }

  async byHandle(handle: string): Promise<Factors | undefined> {
    const ciphertext = await encryptedRecords.get(this.store, [handle]);
    if (ciphertext === undefined) return undefined;
    const record = decryptRecord(handle, ciphertext, this.policy.keys);
    if (!record) throw unreadableError();
    return { ...record, handle };
  }

  /**
   * Returns the user of this IdP whom a passkey in this record may log in without a password. That is the record's
   * owner, or the user with the same immutable ID in another source. That source must read the same file or directory
   * (`origin`), or be listed in `provenAt`, which means that its user has already used these factors after entering
   * their password. The ID alone is not enough, because it is unique only within a source.
   */
  async passwordlessUserOf({ owner, provenAt = [] }: FactorRecord): Promise<User | undefined> {
    const { users } = this.idp;
    const passwordSource =
      users.passwordSources.find(({ key }) => key === owner.source) ??
      users.passwordSources.find(
        ({ key, source }) => provenAt.includes(key) || (owner.origin !== undefined && source.origin === owner.origin),
      );
    return passwordSource && users.findByImmutableId({ ...owner, source: passwordSource.key });
  }

  /**
   * Returns the factors as they are after this user has entered their password and used a factor. If the owner is from
   * another source, the user's source is added to `provenAt`. If no IdP lists the owner's source any longer, the user
   * becomes the owner instead.
   */
  withFactorUseBy(user: User, factors: Factors): Factors {
    const owner = this.ownerFor(user);
    if (factors.owner.source === owner.source) return factors;
    if (!passwordSourceByKey(factors.owner.source, this.idps())) return { ...factors, owner };
    return { ...factors, provenAt: [...new Set([...(factors.provenAt ?? []), owner.source])] };
  }

  /**
   * Updates a user's factors atomically across nodes. `change` runs again after a concurrent write, so it must have no
   * side effects.
   */
  async update(user: User, change: (factors: Factors) => Factors | Promise<Factors>): Promise<Factors> {
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const slot = await this.slotOf(user);
      const changed = await change(this.factorsIn(slot, user));
      if (await encryptedRecords.replace(this.store, [slot.handle], slot.ciphertext, this.encrypt(changed)))
        return changed;
    }
    throw new SignetError('SERVER_BUSY', `Other requests changed the user’s factors ${MAX_TRIES} times in a row.`);
  }

  /**
   * Empties every record that applies to the user, and leaves an empty record of their own, which restoring an old
   * backup does not replace by default. Unreadable records are overwritten too, and are marked `replacedUnreadable`
   * because they may have been another user's.
   */
  async reset(user: User, now: number): Promise<void> {
    const owner = this.ownerFor(user);
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const { occupied, free } = await this.slotsOf(owner, false);
      // If the user has no readable record of their own, the first unreadable record's slot becomes theirs.
      const ownSlot = occupied.find(({ ownership }) => ownership === 'own') ?? occupied.find(({ record }) => !record);
      for (const slot of occupied) {
        // A readable record that is neither the user's own nor shared with them is left as it is.
        if (slot !== ownSlot && slot.record && slot.ownership !== 'shared') continue;
        const recordOwner = slot === ownSlot ? owner : (slot.record?.owner ?? owner);
        const replacedUnreadable = slot.record ? slot.record.replacedUnreadable : true;
        await encryptedRecords.overwrite(
          this.store,
          [slot.handle],
          this.encrypt({ ...NO_FACTORS, owner: recordOwner, resetAt: now, replacedUnreadable, handle: slot.handle }),
        );
      }
      const ciphertext = this.encrypt({ ...NO_FACTORS, owner, resetAt: now, handle: free.handle });
      // A user without a slot gets the free one. If a concurrent writer has taken that slot, the loop tries again.
      if (ownSlot || (await encryptedRecords.replace(this.store, [free.handle], undefined, ciphertext))) return;
    }
    throw new SignetError('SERVER_BUSY', `Other requests changed the user’s factors ${MAX_TRIES} times in a row.`);
  }

  /** Returns every IdP of this server that has second factors. */
  private readonly idps = (): AuthnEndpoint[] =>
    ([...this.endpoints.values()] as AuthnEndpoint[]).filter(
      ({ role, secondFactor }) => role === 'idp' && secondFactor,
    );

  private ownerFor(user: User): FactorOwner {
    const { key, source } = this.idp.users.sourceOf(user.id);
    if (user.immutableId === undefined || !isPasswordSource(source))
      throw new Error('Only users who give their password to Signet have factors here.');
    return { source: key, origin: source.origin, id: unqualifiedIdOf(user), immutableId: user.immutableId };
  }

  /**
   * Finds the slot of the record that applies to a user. The user's own factors come first, and then those that they
   * enrolled through another source. It throws if that record is unreadable, or may belong to someone else.
   */
  private async slotOf(user: User): Promise<Slot> {
    const { occupied, free } = await this.slotsOf(this.ownerFor(user), true);
    const ownSlot = occupied.find(({ ownership }) => ownership === 'own');
    const slot =
      (ownSlot?.record && isEnrolled(ownSlot.record) ? ownSlot : undefined) ??
      occupied.find(({ ownership }) => ownership === 'shared') ??
      // An unreadable record may hold this user's factors. Choosing it makes this method throw its `failure`.
      occupied.find(({ record }) => !record) ??
      // A record of unclear ownership is ignored only if the user's own record has been reset, which shows that an
      // admin has decided whose factors they are.
      (ownSlot?.record?.resetAt === undefined
        ? occupied.find(({ ownership }) => ownership === 'unclear')
        : undefined) ??
      ownSlot ??
      free;
    if (slot.ownership === 'unclear')
      throw new SignetError(
        'USER_ID_CLASH',
        `The second factors under this immutable ID may belong to another user, from the source "${slot.record?.owner.source}".`,
        {
          fix: `Give one of the two users a different id, or run signet user reset-factors --endpoint ${this.idp.key} for this user.`,
        },
      );
    if (slot.failure) throw slot.failure;
    return slot;
  }

  /**
   * Reads the series of records for a user's immutable ID, up to the first free slot. With `stopsAtOwnFactors` it stops
   * early at the user's own factors, and `free` is then a placeholder with an empty handle, which must not be used.
   */
  private async slotsOf(owner: FactorOwner, stopsAtOwnFactors: boolean): Promise<{ occupied: Slot[]; free: Slot }> {
    const occupied: Slot[] = [];
    for (;;) {
      const slot = await this.slotAt(handleAt(owner.immutableId, occupied.length), owner);
      if (!slot.record && !slot.failure) return { occupied, free: slot };
      occupied.push(slot);
      if (stopsAtOwnFactors && slot.ownership === 'own' && slot.record && isEnrolled(slot.record))
        return { occupied, free: { handle: '' } };
    }
  }

  private async slotAt(handle: string, owner: FactorOwner): Promise<Slot> {
    const ciphertext = await encryptedRecords.get(this.store, [handle]).catch(signetErrorOrRethrow);
    if (ciphertext instanceof SignetError) {
      if (ciphertext.code !== 'STORE_RECORD_UNREADABLE') throw ciphertext;
      return { handle, failure: ciphertext };
    }
    if (ciphertext === undefined) return { handle };
    const usableRecord = decryptRecord(handle, ciphertext, this.policy.keys);
    // If this IdP's keys do not decrypt the record, the other IdPs' keys are tried, but only to find out who owns it.
    const record =
      usableRecord ??
      decryptRecord(
        handle,
        ciphertext,
        this.idps().flatMap(({ secondFactor }) => secondFactor?.keys ?? []),
      );
    const ownership = record && ownershipOf(record, owner, this.idp, this.idps);
    return { handle, ciphertext, record, ownership, failure: usableRecord ? undefined : unreadableError() };
  }

  /** Returns the factors in a slot, with this user as their owner. Only a shared record keeps its stored owner. */
  private factorsIn({ handle, record, ownership }: Slot, user: User): Factors {
    const owner = record && ownership === 'shared' ? record.owner : this.ownerFor(user);
    return { ...NO_FACTORS, ...record, owner, handle };
  }

  private encrypt({ handle, ...record }: Factors): string {
    return encryptJson({ ...record, owner: OWNER_NAMES.toStored(record.owner) }, this.policy.keys[0], handle);
  }
}
