import { sealValue, unsealValue } from '../base/sealed.js';
import { digestOf } from '../base/tokens.js';
import type { IdpEndpoint, SecondFactor } from '../config/model.js';
import { SignetError } from '../errors.js';
import { type DurableStore, isDurable, type Store } from '../store/store.js';
import { LastingTable } from '../store/tables.js';
import { ownIdOf, type UserDirectory } from '../users/directory.js';
import type { User } from '../users/source.js';

interface Used {
  readonly addedAt: number;
  readonly usedAt?: number;
}

export interface App extends Used {
  /** In base32. */
  readonly secret: string;
  /** The 30-second step of the last code. That one and all before it are spent. */
  readonly lastStep: number;
}

export interface Passkey extends Used {
  readonly id: string;
  /** COSE, in base64url. */
  readonly publicKey: string;
  readonly counter: number;
  readonly transports: readonly string[];
  /** It verified its user when it was added. One that gained a PIN later may have got it from a thief. */
  readonly verifiesUser: boolean;
  /** When the last challenge that it signed was made. That one and all before it are spent. */
  readonly lastChallengeAt: number;
  /** The browser in which it was added. */
  readonly client: string;
}

/** All that is kept for one person. It is a stored format. */
export interface Factors {
  /** As last seen: the key of their source, and their ID in it. */
  readonly owner: { readonly source: string; readonly id: string; readonly lastingId: string };
  /** Counts the changes to the factors. */
  readonly revision: number;
  readonly app?: App;
  readonly passkeys: readonly Passkey[];
  /** The digests of those that are unused. */
  readonly recoveryCodes: readonly string[];
  /** In a row. Kept here, since a flood can push a counter out of the throttle’s pool. */
  readonly wrongCodes: number;
  readonly blockedUntil?: number;
  readonly invitation?: { readonly digest: string; readonly expiresAt: number };
  readonly resetAt?: number;
  /** When a factor last stopped working, and the digest of the login that did it. */
  readonly revoked?: { readonly at: number; readonly by: string };
}

export const isEnrolled = ({ app, passkeys }: Factors): boolean => app !== undefined || passkeys.length > 0;

const records = new LastingTable<string>('factors');

function lastingIdOf({ lastingId }: User): string {
  if (lastingId === undefined) throw new Error('Only file and LDAP users have factors here.');
  return lastingId;
}

/** Names a person’s record. A passkey carries it as its user handle, so it must never change. */
export const handleOf = (user: User): string => digestOf('factors', lastingIdOf(user));

/** The factors of an IdP’s users: one record each, encrypted, and bound to its owner. */
export class Vault {
  readonly policy: SecondFactor;
  private readonly store: DurableStore;
  private readonly users: UserDirectory;

  constructor({ key, secondFactor, users }: IdpEndpoint, store: Store) {
    if (!secondFactor)
      throw new SignetError('CONFIG_CONFLICT', `"${key}" has no secondFactor.`, {
        fix: 'Set secondFactor on that IdP.',
      });
    // A reload can turn factors on, but cannot change the store.
    if (!isDurable(store))
      throw new SignetError(
        'STORE_UNAVAILABLE',
        'Second factors need a durable store, and this process still uses its memory.',
        { fix: 'Restart Signet.' },
      );
    [this.policy, this.store, this.users] = [secondFactor, store, users];
  }

  async of(user: User): Promise<Factors> {
    return this.owned(user, await this.byHandle(handleOf(user)));
  }

  async byHandle(handle: string): Promise<Factors | undefined> {
    return this.open(handle, await records.get(this.store, [handle]));
  }

  /** Atomic across nodes. `change` may run several times. */
  update(user: User, change: (factors: Factors) => Factors | Promise<Factors>): Promise<void> {
    const handle = handleOf(user);
    return records.update(this.store, [handle], async (sealed) =>
      this.close(handle, await change(this.owned(user, this.open(handle, sealed)))),
    );
  }

  /** It works on a record that cannot be read, and leaves one, so that an old backup does not bring the factors back. */
  reset(user: User, now: number): Promise<void> {
    const handle = handleOf(user);
    return records.overwrite(
      this.store,
      [handle],
      this.close(handle, { ...this.owned(user, undefined), resetAt: now }),
    );
  }

  /** A source that has been renamed takes its records along. One that is still listed keeps them from the others. */
  private owned(user: User, factors: Factors | undefined): Factors {
    const owner = { source: this.users.ownerOf(user.id).key, id: ownIdOf(user), lastingId: lastingIdOf(user) };
    const recorded = factors?.owner.source ?? owner.source;
    if (recorded !== owner.source && this.users.withPasswords.some(({ key }) => key === recorded))
      throw new SignetError('USER_ID_CLASH', `A user of "${recorded}" has the same lasting ID, and factors under it.`, {
        fix: 'Give one of the two another id, or remove one.',
      });
    return { revision: 0, passkeys: [], recoveryCodes: [], wrongCodes: 0, ...factors, owner };
  }

  private close(handle: string, factors: Factors): string {
    return sealValue(factors, this.policy.keys[0], handle);
  }

  /** One that cannot be read is never taken for none, which would let a password alone in. */
  private open(handle: string, sealed: string | undefined): Factors | undefined {
    if (sealed === undefined) return undefined;
    for (const key of this.policy.keys) {
      const factors = unsealValue<Factors>(sealed, key, handle);
      if (factors) return factors;
    }
    throw new SignetError(
      'FACTORS_UNREADABLE',
      'The user’s factors were stored under another secondFactor.secret, or are damaged.',
    );
  }
}
