/** What a record is for. It decides what may give way when memory runs short. */
export const POOLS = ['pending', 'session', 'nameId', 'throttle', 'replay', 'factor'] as const;
export type Pool = (typeof POOLS)[number];

/** The expiry of everything in the pool `factor`, which has no budget either. It is the last instant of a Date. */
export const NEVER = 8.64e15;

export interface Key {
  readonly pool: Pool;
  readonly name: string;
  /** Whose share of the pool a write counts against: a short name on one line. Reads need none. */
  readonly quotaOwner?: string;
}

/**
 * All state that outlives a request. Each operation is atomic across nodes, and all but factors expire: times
 * are milliseconds since 1970. A store that cannot answer throws; it never guesses.
 */
export interface Store {
  /** Replay records from before this time may have been lost. */
  readonly remembersSince: number;
  get(key: Key): Promise<string | undefined>;
  put(key: Key, value: string, expiresAt: number): Promise<void>;
  /** True for exactly one of any number of callers. */
  putIfAbsent(key: Key, value: string, expiresAt: number): Promise<boolean>;
  /** Gives the value to exactly one of any number of callers, and removes it. */
  take(key: Key): Promise<string | undefined>;
  delete(key: Key): Promise<void>;
  /**
   * Adds to a counter. `expiresAt` counts only for a new one, so that further attempts cannot prolong it. One that
   * falls to nothing is removed, so that it takes no room from those that count.
   */
  increment(key: Key, amount: number, expiresAt: number): Promise<number>;
  /** Each member of a set expires by itself. */
  addMember(key: Key, member: string, expiresAt: number): Promise<void>;
  removeMember(key: Key, member: string): Promise<void>;
  hasMember(key: Key, member: string): Promise<boolean>;
  members(key: Key): Promise<string[]>;
  ping(): Promise<void>;
  close(): Promise<void>;
}

/** A record, or one member of a set. */
export interface StoredEntry extends Key {
  readonly value: string;
  readonly isMember: boolean;
  readonly expiresAt: number;
}

/** A store that outlives the process, and that a command can open beside the running server. */
export interface DurableStore extends Store {
  /** The live entries of Signet’s tables whose names begin so, in no order. */
  entries(prefix: string): AsyncIterable<StoredEntry>;
  /** Writes a record of the pool `factor`, if it still is what the caller read. Undefined: there was none. */
  replace(key: Key, expected: string | undefined, value: string): Promise<boolean>;
}

export const isDurable = (store: Store): store is DurableStore => 'replace' in store;
