import { sealValue, unsealValue } from '../base/sealed.js';
import { digestOf } from '../base/tokens.js';
import type { IdpEndpoint, SecondFactor } from '../config/model.js';
import { refusal, SignetError } from '../errors.js';
import type { Exchange } from '../saml/exchange.js';
import { type DurableStore, isDurable } from '../store/store.js';
import { LastingTable } from '../store/tables.js';
import { ownIdOf } from '../users/directory.js';
import type { User } from '../users/source.js';
import { type Ownership, ownershipOf, sourceNamed } from './ownership.js';
import { type FactorRecord, type Factors, isEnrolled, type Owner } from './records.js';

const records = new LastingTable<string>('factors');

/** How often a change is tried while others keep getting in first. */
const MAX_TRIES = 20;

/**
 * Users of different sources can have the same immutable ID, so each ID has a numbered series of records. Records are
 * never deleted, so the series ends at the first gap. Passkeys carry these names, so they must never change.
 */
const handleAt = (lastingId: string, position: number): string =>
  position === 0 ? digestOf('factors', lastingId) : digestOf('factors', lastingId, String(position));

/** One place in that series. */
interface Slot {
  readonly handle: string;
  readonly sealed?: string;
  readonly record?: FactorRecord;
  readonly ownership?: Ownership;
  /** Why this IdP cannot use the record. It is never taken for none, which would let a password alone in. */
  readonly failure?: SignetError;
}

const EMPTY = { revision: 0, passkeys: [], recoveryCodes: [], wrongCodes: 0 };

const unreadable = (): SignetError =>
  new SignetError(
    'FACTORS_UNREADABLE',
    'The user’s factors were stored under another secondFactor.secret, or are damaged.',
  );

function open(handle: string, sealed: string, keys: readonly Buffer[]): FactorRecord | undefined {
  for (const key of keys) {
    const record = unsealValue<FactorRecord>(sealed, key, handle);
    if (record) return record;
  }
  return undefined;
}

/** The second factors of an IdP’s users. Each record is encrypted, and bound to its owner. */
export class Vault {
  readonly policy: SecondFactor;
  private readonly store: DurableStore;
  private readonly endpoints: Exchange['endpoints'];

  constructor(
    private readonly idp: IdpEndpoint,
    { store, endpoints }: Pick<Exchange, 'store' | 'endpoints'>,
  ) {
    if (!idp.secondFactor)
      throw new SignetError('CONFIG_CONFLICT', `"${idp.key}" has no secondFactor.`, {
        fix: 'Set secondFactor on that IdP.',
      });
    // A reload can turn factors on, but cannot change the store.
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

  async of(user: User): Promise<Factors> {
    return this.factorsIn(await this.slotOf(user), user);
  }

  async byHandle(handle: string): Promise<Factors | undefined> {
    const sealed = await records.get(this.store, [handle]);
    if (sealed === undefined) return undefined;
    const record = open(handle, sealed, this.policy.keys);
    if (!record) throw unreadable();
    return { ...record, handle };
  }

  /**
   * The user of this IdP whom a passkey in this record may log in without a password. A matching ID is not enough:
   * another source’s user qualifies only after giving their password together with one of these factors.
   */
  async userOf({ owner, provenAt = [] }: FactorRecord): Promise<User | undefined> {
    const { users } = this.idp;
    const listed =
      users.withPasswords.find(({ key }) => key === owner.source) ??
      users.withPasswords.find(
        ({ key, source }) => provenAt.includes(key) || (owner.origin !== undefined && source.origin === owner.origin),
      );
    return listed && users.findAgain({ ...owner, source: listed.key });
  }

  /** Notes that this user has given their password and then one of these factors. */
  provenBy(user: User, factors: Factors): Factors {
    const owner = this.ownerFor(user);
    if (factors.owner.source === owner.source) return factors;
    if (!sourceNamed(factors.owner.source, this.idps())) return { ...factors, owner };
    return { ...factors, provenAt: [...new Set([...(factors.provenAt ?? []), owner.source])] };
  }

  /** It is atomic across nodes. `change` runs again whenever another writer came first, so it must do nothing else. */
  async update(user: User, change: (factors: Factors) => Factors | Promise<Factors>): Promise<Factors> {
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const slot = await this.slotOf(user);
      const changed = await change(this.factorsIn(slot, user));
      if (await records.replace(this.store, [slot.handle], slot.sealed, this.seal(changed))) return changed;
    }
    throw new SignetError('SERVER_BUSY', `One record was changed by others ${MAX_TRIES} times in a row.`);
  }

  /**
   * Empties every record that applies to the user, and leaves them one of their own, so that an old backup does not
   * bring the factors back. It also works on a record that cannot be read.
   */
  async reset(user: User, now: number): Promise<void> {
    const owner = this.ownerFor(user);
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const { taken, free } = await this.slotsOf(owner, false);
      const own = taken.find(({ ownership }) => ownership === 'own') ?? taken.find(({ record }) => !record);
      for (const slot of taken) {
        if (slot !== own && slot.record && slot.ownership !== 'shared') continue;
        const holder = slot === own ? owner : (slot.record?.owner ?? owner);
        const replacedUnreadable = slot.record ? slot.record.replacedUnreadable : true;
        await records.overwrite(
          this.store,
          [slot.handle],
          this.seal({ ...EMPTY, owner: holder, resetAt: now, replacedUnreadable, handle: slot.handle }),
        );
      }
      const sealed = this.seal({ ...EMPTY, owner, resetAt: now, handle: free.handle });
      if (own || (await records.replace(this.store, [free.handle], undefined, sealed))) return;
    }
    throw new SignetError('SERVER_BUSY', `One record was changed by others ${MAX_TRIES} times in a row.`);
  }

  private readonly idps = (): IdpEndpoint[] =>
    ([...this.endpoints.values()] as IdpEndpoint[]).filter(({ role, secondFactor }) => role === 'idp' && secondFactor);

  private ownerFor(user: User): Owner {
    const { key, source } = this.idp.users.ownerOf(user.id);
    if (user.lastingId === undefined || !('authenticate' in source))
      throw new Error('Only users who give their password to Signet have factors here.');
    return { source: key, origin: source.origin, id: ownIdOf(user), lastingId: user.lastingId };
  }

  /** The user’s own factors come first, then those that they enrolled through another source. */
  private async slotOf(user: User): Promise<Slot> {
    const { taken, free } = await this.slotsOf(this.ownerFor(user), true);
    const own = taken.find(({ ownership }) => ownership === 'own');
    const slot =
      (own?.record && isEnrolled(own.record) ? own : undefined) ??
      taken.find(({ ownership }) => ownership === 'shared') ??
      taken.find(({ record }) => !record) ??
      // Only a reset shows that an admin has decided who owns an unclear record.
      (own?.record?.resetAt === undefined ? taken.find(({ ownership }) => ownership === 'unclear') : undefined) ??
      own ??
      free;
    if (slot.ownership === 'unclear')
      throw new SignetError(
        'USER_ID_CLASH',
        `The second factors under this immutable ID may be those of another user, of "${slot.record?.owner.source}".`,
        {
          fix: `Give one of the two another id, or run signet user reset-factors --endpoint ${this.idp.key} for this user.`,
        },
      );
    if (slot.failure) throw slot.failure;
    return slot;
  }

  private async slotsOf(user: Owner, stopsAtOwnFactors: boolean): Promise<{ taken: Slot[]; free: Slot }> {
    const taken: Slot[] = [];
    for (;;) {
      const slot = await this.slotAt(handleAt(user.lastingId, taken.length), user);
      if (!slot.record && !slot.failure) return { taken, free: slot };
      taken.push(slot);
      if (stopsAtOwnFactors && slot.ownership === 'own' && slot.record && isEnrolled(slot.record))
        return { taken, free: { handle: '' } };
    }
  }

  private async slotAt(handle: string, user: Owner): Promise<Slot> {
    const sealed = await records.get(this.store, [handle]).catch(refusal);
    if (sealed instanceof SignetError) {
      if (sealed.code !== 'STORE_RECORD_UNREADABLE') throw sealed;
      return { handle, failure: sealed };
    }
    if (sealed === undefined) return { handle };
    const readable = open(handle, sealed, this.policy.keys);
    // Another IdP’s secret serves only to learn whose record it is.
    const record =
      readable ??
      open(
        handle,
        sealed,
        this.idps().flatMap(({ secondFactor }) => secondFactor?.keys ?? []),
      );
    const ownership = record && ownershipOf(record, user, this.idp, this.idps);
    return { handle, sealed, record, ownership, failure: readable ? undefined : unreadable() };
  }

  /** A shared record keeps its owner. */
  private factorsIn({ handle, record, ownership }: Slot, user: User): Factors {
    const owner = record && ownership === 'shared' ? record.owner : this.ownerFor(user);
    return { ...EMPTY, ...record, owner, handle };
  }

  private seal({ handle, ...record }: Factors): string {
    return sealValue(record, this.policy.keys[0], handle);
  }
}
