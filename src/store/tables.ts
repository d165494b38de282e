import { SignetError, withErrorCode } from '../util/errors.js';
import { digestOf } from '../util/tokens.js';
import { type DurableStore, type Key, NEVER, type Pool, POOLS, type Store } from './store.js';
import { StoredNames } from './stored-names.js';

/**
 * The version that is stored with each record. Raise it only together with code that still reads every earlier version.
 */
const FORMAT_VERSION = 1;

/**
 * Every table, by pool (a class of records with its own size limit and eviction rule). A key starts with its table's
 * name, so these names are part of the stored format and must not change, even where the code uses another term.
 */
const TABLES = {
  pending: [
    'login',
    'authn-request',
    // Validated Responses that wait between a cross-site POST and the redirected GET that carries the cookies.
    'response',
    // The IDs of the assertions in those Responses, so that one assertion cannot be stored twice.
    'parked-assertion',
    'logout',
    // LogoutRequests that wait for a redirected GET with the cookies. Despite the name, signed ones are here too.
    'unsigned-logout',
    // The replay records of unsigned messages.
    'used-unsigned',
    // Logins that have passed one step of authentication, and wait for the next.
    'half-login',
    'oidc-login',
    // Pages that are shown after a redirect (Post/Redirect/Get).
    'shown-page',
    'artifact',
    'tenant-request',
    // Logout messages at the tenants' shared URL that wait for a redirected GET with the cookies.
    'tenant-logout',
  ],
  // Sessions, their indexes and participants, and the links between a broker's sessions. 'logged-out' has the recent
  // LogoutRequests at an SP, and 'logout-epoch' the value by which a logout cancels a user's unfinished logins.
  session: ['session', 'user-sessions', 'participants', 'name-sessions', 'links', 'logged-out', 'logout-epoch'],
  // Long-lived records about users. The pool is named after its first table.
  nameId: ['name-id', 'known-browser', 'consents', 'wrong-passwords'],
  throttle: ['attempts'],
  // The replay records of signed messages.
  replay: ['used'],
  // The records that never expire: users' second factors, and the store's own ID.
  factor: ['factors', 'store-id'],
} as const satisfies Record<Pool, readonly string[]>;

type TableName = (typeof TABLES)[Pool][number];

/** The tables whose records have fields with another name in the code than in the store. */
const STORED_NAMES: Partial<Record<TableName, StoredNames>> = {
  session: new StoredNames({ quotaOwner: 'holder', immutableId: 'lastingId' }),
  'half-login': new StoredNames({ immutableId: 'lastingId' }),
  'name-id': new StoredNames({ immutableId: 'lastingId' }),
  response: new StoredNames({ replayRecord: 'use', otherReplayRecords: 'moreUses' }),
  logout: new StoredNames({ logout: 'run', awaitedParticipant: 'asked' }),
};

const poolOfTable = (table: string | undefined): Pool | undefined =>
  POOLS.find((pool) => TABLES[pool].some((tableName) => tableName === table));

/** Returns the pool of a key of the form `TABLE:DIGEST`, or undefined if the key belongs to no table. */
export const poolOfKey = (name: string): Pool | undefined => poolOfTable(/^([\w-]+):[\w-]{43}$/.exec(name)?.[1]);

/** The strings that together identify a record within its table. */
type Id = readonly string[];

/** When a record expires, and the user, peer or client network whose storage quota it counts against. */
export interface Retention {
  readonly expiresAt: number;
  readonly quotaOwner: string | undefined;
}

/** Builds a table's keys. IDs are hashed, so that a key has a fixed length and never reveals a token or a name. */
export class Keyspace {
  private readonly pool: Pool;

  constructor(protected readonly name: TableName) {
    // Every TableName has a pool, so the fallback only satisfies the compiler.
    this.pool = poolOfTable(name) ?? 'pending';
  }

  key(id: Id, quotaOwner?: string): Key {
    return { pool: this.pool, name: `${this.name}:${digestOf(...id)}`, quotaOwner };
  }
}

/** Converts a table's records to and from the JSON text that is stored. */
class RecordTable<T> extends Keyspace {
  private readonly storedNames = STORED_NAMES[this.name];

  protected encode(data: T): string {
    return JSON.stringify({ v: FORMAT_VERSION, data: this.storedNames?.toStored(data as object) ?? data });
  }

  protected decode(text: string): T {
    const { v, data } = withErrorCode('STORE_RECORD_UNREADABLE', 'A stored record is damaged', () => ({
      ...(JSON.parse(text) as { v: unknown; data: T }),
    }));
    if (v !== FORMAT_VERSION)
      throw new SignetError('STORE_RECORD_UNREADABLE', 'A stored record has an unknown format version.', {
        expected: String(FORMAT_VERSION),
        received: String(v),
      });
    return this.storedNames && data ? this.storedNames.fromStored<T & object>(data) : data;
  }

  /** Decodes a stored value, which may also come from a backup. */
  decodeValue(text: string | undefined): T | undefined {
    return text === undefined ? undefined : this.decode(text);
  }
}

/** Typed, versioned records. */
export class Table<T> extends RecordTable<T> {
  async get(store: Store, id: Id): Promise<T | undefined> {
    return this.decodeValue(await store.get(this.key(id)));
  }

  async take(store: Store, id: Id): Promise<T | undefined> {
    return this.decodeValue(await store.take(this.key(id)));
  }

  async *all(store: DurableStore): AsyncGenerator<T> {
    for await (const { value } of store.entries(`${this.name}:`)) yield this.decode(value);
  }

  delete(store: Store, id: Id): Promise<void> {
    return store.delete(this.key(id));
  }

  put(store: Store, id: Id, record: T, { expiresAt, quotaOwner }: Retention): Promise<void> {
    return store.put(this.key(id, quotaOwner), this.encode(record), expiresAt);
  }

  putIfAbsent(store: Store, id: Id, record: T, { expiresAt, quotaOwner }: Retention): Promise<boolean> {
    return store.putIfAbsent(this.key(id, quotaOwner), this.encode(record), expiresAt);
  }
}

/** Records that never expire, and that are only ever replaced as a whole. */
export class PermanentTable<T> extends RecordTable<T> {
  async get(store: DurableStore, id: Id): Promise<T | undefined> {
    return this.decodeValue(await store.get(this.key(id)));
  }

  /** Writes a record unconditionally, for when the stored one may be unreadable. */
  overwrite(store: DurableStore, id: Id, record: T): Promise<void> {
    return store.put(this.key(id), this.encode(record), NEVER);
  }

  /**
   * Writes the record only if the stored record still equals `expected`, and returns true if it was written. An
   * undefined `expected` means that no record may exist yet. The comparison and the write are one atomic step across
   * nodes.
   */
  replace(store: DurableStore, id: Id, expected: T | undefined, record: T): Promise<boolean> {
    return store.replace(this.key(id), expected === undefined ? undefined : this.encode(expected), this.encode(record));
  }
}

/** Typed, versioned sets. Members are equal when their JSON is. */
export class SetTable<T> extends RecordTable<T> {
  add(store: Store, id: Id, member: T, { expiresAt, quotaOwner }: Retention): Promise<void> {
    return store.addMember(this.key(id, quotaOwner), this.encode(member), expiresAt);
  }

  remove(store: Store, id: Id, member: T): Promise<void> {
    return store.removeMember(this.key(id), this.encode(member));
  }

  has(store: Store, id: Id, member: T): Promise<boolean> {
    return store.hasMember(this.key(id), this.encode(member));
  }

  async members(store: Store, id: Id): Promise<T[]> {
    return (await store.members(this.key(id))).map((text) => this.decode(text));
  }
}
