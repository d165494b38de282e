/**
 * A pool is a class of records with its own space and eviction rule. Each record belongs to one pool. These names are
 * stored, and cannot change.
 *
 * `pending` holds exchanges in progress, and `session` holds sessions. `nameId` holds long-lived records about users,
 * such as issued NameIDs and consents. `throttle` counts login attempts, and `replay` records the signed messages that
 * have been used. `factor` holds users' second factors and the store's own ID.
 */
export const POOLS = ['pending', 'session', 'nameId', 'throttle', 'replay', 'factor'] as const;
export type Pool = (typeof POOLS)[number];

/**
 * The expiry of every record in the `factor` pool, which also has no size limit. It is the largest time that a Date can
 * hold.
 */
export const NEVER = 8.64e15;

export interface Key {
  readonly pool: Pool;
  readonly name: string;
  /**
   * The user, peer or client network whose quota a write counts against, as a short name without line breaks. Reads do
   * not need one.
   */
  readonly quotaOwner?: string;
}

/**
 * Holds all state that outlives a request. Each operation is atomic across Signet's nodes. Every record outside the
 * `factor` pool expires, and times are in milliseconds since 1970. A store that is unavailable throws, and never
 * reports a record as absent instead.
 */
export interface Store {
  /**
   * The store may lack replay records from before this time, because it did not exist yet. Zero means that none are
   * assumed to be missing.
   */
  readonly recordsCompleteSince: number;
  get(key: Key): Promise<string | undefined>;
  put(key: Key, value: string, expiresAt: number): Promise<void>;
  /** Writes the record unless it exists. Of any number of concurrent callers, exactly one gets true. */
  putIfAbsent(key: Key, value: string, expiresAt: number): Promise<boolean>;
  /** Removes and returns the record. Of any number of concurrent callers, exactly one gets the value. */
  take(key: Key): Promise<string | undefined>;
  delete(key: Key): Promise<void>;
  /**
   * Adds to a counter, and returns the new count. `expiresAt` applies only to a new counter, so that later increments
   * cannot extend its life. A counter that falls to zero is removed, so that it takes no space.
   */
  increment(key: Key, amount: number, expiresAt: number): Promise<number>;
  /** Adds a member to a set. Each member has its own expiry. */
  addMember(key: Key, member: string, expiresAt: number): Promise<void>;
  removeMember(key: Key, member: string): Promise<void>;
  hasMember(key: Key, member: string): Promise<boolean>;
  members(key: Key): Promise<string[]>;
  /** Throws if the store cannot serve logins. */
  ping(): Promise<void>;
  close(): Promise<void>;
}

/** A record, or one member of a set. */
export interface StoredEntry extends Key {
  readonly value: string;
  readonly isMember: boolean;
  readonly expiresAt: number;
}

/** A store that outlives the process, and that a CLI command can open while the server is running. */
export interface DurableStore extends Store {
  /**
   * Yields the unexpired entries whose `name` starts with the prefix, in no particular order. An entry that belongs to
   * no table in tables.ts is skipped.
   */
  entries(prefix: string): AsyncIterable<StoredEntry>;
  /**
   * Writes a record of the `factor` pool only if its value is still `expected`, and returns true if the record was
   * written. An undefined `expected` means that the record must not exist.
   */
  replace(key: Key, expected: string | undefined, value: string): Promise<boolean>;
}

/** Only durable stores implement `replace`, so that method identifies them. */
export const isDurable = (store: Store): store is DurableStore => 'replace' in store;
