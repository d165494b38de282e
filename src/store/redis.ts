import { createClient } from 'redis';
import { messageOf, SignetError } from '../errors.js';
import type { Key, Store } from './store.js';

export interface RedisOptions {
  readonly url: string;
  readonly password?: string;
  readonly prefix: string;
  /** PEM certificates to trust for `rediss://`, in place of the system's. */
  readonly ca?: string;
}

const ANSWER_TIMEOUT_MS = 1500;

// Scripts, so that no key can be left without an expiry.
const INCREMENT = `
local count = redis.call('INCRBY', KEYS[1], ARGV[1])
if redis.call('PTTL', KEYS[1]) < 0 then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end
return count`;
const ADD_MEMBER = `
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', ARGV[4])
redis.call('ZADD', KEYS[1], ARGV[2], ARGV[1])
if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[3]) then redis.call('PEXPIRE', KEYS[1], ARGV[3]) end`;

function openClient({ url, password, ca }: RedisOptions): ReturnType<typeof createClient> {
  const reconnectStrategy = (attempts: number): number => Math.min(50 * 2 ** attempts, 1000);
  const socket = { connectTimeout: ANSWER_TIMEOUT_MS, reconnectStrategy };
  return createClient({
    url,
    password,
    // While Redis is away, fail at once instead of queueing logins.
    disableOfflineQueue: true,
    socket: url.startsWith('rediss:') ? { ...socket, tls: true, ca } : socket,
  });
}

/** Shared state for several nodes. It needs Redis 6.2 or later. A set is a sorted set, scored by expiry. */
export class RedisStore implements Store {
  readonly remembersSince = 0;
  private client: ReturnType<typeof createClient>;
  private lastFault = 'not connected yet';
  private closed = false;

  constructor(
    private readonly options: RedisOptions,
    private readonly clock: () => number,
  ) {
    this.client = this.connect();
  }

  /** Resolves once the first attempt to connect has ended, either way. */
  settled(): Promise<void> {
    return new Promise((resolve) => {
      this.client.once('ready', resolve).once('error', () => resolve());
      setTimeout(resolve, ANSWER_TIMEOUT_MS).unref();
    });
  }

  async get(key: Key): Promise<string | undefined> {
    return (await this.send<string | null>('GET', this.name(key))) ?? undefined;
  }

  async put(key: Key, value: string, expiresAt: number): Promise<void> {
    await this.send('SET', this.name(key), value, 'PX', this.lifetime(expiresAt));
  }

  async putIfAbsent(key: Key, value: string, expiresAt: number): Promise<boolean> {
    return (await this.send('SET', this.name(key), value, 'PX', this.lifetime(expiresAt), 'NX')) !== null;
  }

  async take(key: Key): Promise<string | undefined> {
    return (await this.send<string | null>('GETDEL', this.name(key))) ?? undefined;
  }

  async delete(key: Key): Promise<void> {
    await this.send('DEL', this.name(key));
  }

  increment(key: Key, amount: number, expiresAt: number): Promise<number> {
    return this.send('EVAL', INCREMENT, '1', this.name(key), String(amount), this.lifetime(expiresAt));
  }

  async addMember(key: Key, member: string, expiresAt: number): Promise<void> {
    const times = [String(expiresAt), this.lifetime(expiresAt), String(this.clock())];
    await this.send('EVAL', ADD_MEMBER, '1', this.name(key), member, ...times);
  }

  async removeMember(key: Key, member: string): Promise<void> {
    await this.send('ZREM', this.name(key), member);
  }

  async hasMember(key: Key, member: string): Promise<boolean> {
    return Number(await this.send('ZSCORE', this.name(key), member)) > this.clock();
  }

  members(key: Key): Promise<string[]> {
    return this.send('ZRANGEBYSCORE', this.name(key), `(${this.clock()}`, '+inf');
  }

  /** A write, because a full or read-only Redis still answers PING. */
  async ping(): Promise<void> {
    await this.send('SET', `${this.options.prefix}ready`, '1', 'PX', '1000');
  }

  close(): Promise<void> {
    this.closed = true;
    if (this.client.isOpen) this.client.destroy();
    return Promise.resolve();
  }

  private connect(): ReturnType<typeof createClient> {
    const client = openClient(this.options);
    const note = (thrown: unknown): void => void (this.lastFault = messageOf(thrown));
    client.on('error', note).connect().catch(note);
    return client;
  }

  private name(key: Key): string {
    return this.options.prefix + key.name;
  }

  /** Relative, so that Redis's own clock does not matter. */
  private lifetime(expiresAt: number): string {
    return String(Math.max(1, Math.ceil(expiresAt - this.clock())));
  }

  private async send<T>(...command: string[]): Promise<T> {
    const { client } = this;
    // A connection that went silent, or to a demoted primary, would never recover by itself.
    const reconnect = (): void => {
      if (this.client !== client || this.closed) return;
      this.client = this.connect();
      if (client.isOpen) client.destroy();
    };
    const timer = setTimeout(() => {
      this.lastFault = `no answer within ${ANSWER_TIMEOUT_MS} ms`;
      reconnect();
    }, ANSWER_TIMEOUT_MS);
    try {
      return await client.sendCommand<T>(command);
    } catch (thrown) {
      const cause = client.isReady ? messageOf(thrown) : this.lastFault;
      if (cause.includes('READONLY')) reconnect();
      throw new SignetError('STORE_UNAVAILABLE', `Redis is unavailable: ${cause}`);
    } finally {
      clearTimeout(timer);
    }
  }
}
