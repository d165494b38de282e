import { SignetError } from '../util/errors.js';
import type { Limits } from '../util/limits.js';
import { networkOf } from '../util/networks.js';
import { digestOf } from '../util/tokens.js';
import type { Pool } from './store.js';

/** The throttle pool has a fixed size, because its counters are tiny and all the same size. */
const THROTTLE_BYTES = 32 * 1024 * 1024;
/** The approximate memory that a store uses for each value, beyond the value's own bytes. */
export const OVERHEAD_BYTES = 128;
/**
 * In the replay pool, one quota owner (here, a peer) may use this many times the space that is still free. A single
 * owner can therefore fill three quarters of the pool.
 */
export const REPLAY_QUOTA_FACTOR = 3;

const POOL_LIMITS = {
  pending: 'pendingLoginBytes',
  session: 'sessionBytes',
  nameId: 'nameIdBytes',
  replay: 'replayBytes',
} as const;

export const sizeOf = (text: string): number => Buffer.byteLength(text) + OVERHEAD_BYTES;

/** Returns a pool's size limit in bytes. */
export const budgetOf = (pool: Pool, limits: Limits): number =>
  pool === 'factor' ? Infinity : pool === 'throttle' ? THROTTLE_BYTES : limits[POOL_LIMITS[pool]];

/**
 * True if an owner uses more of the replay pool than `REPLAY_QUOTA_FACTOR` allows. Replay records are never evicted, so
 * the quota keeps space free for other peers in advance.
 */
export const exceedsReplayQuota = (ownerBytes: number, total: number, budget: number): boolean =>
  ownerBytes > REPLAY_QUOTA_FACTOR * (budget - total);

/**
 * A record larger than half of a pool is refused, because storing it would evict too much of the other owners' data.
 */
export const isOversized = (bytes: number, budget: number): boolean => bytes > budget / 2;

export function poolFullError(pool: Pool, budget: number): SignetError {
  const limit = `limits.${pool === 'throttle' || pool === 'factor' ? pool : POOL_LIMITS[pool]}`;
  const detail =
    pool === 'replay'
      ? `This peer’s live replay records fill its quota of ${limit} (${budget}).`
      : `One record would take more than half of ${limit} (${budget}).`;
  return new SignetError('STORE_FULL', detail, { fix: `Raise Server.${limit}.` });
}

/** A quota owner is the user, peer or client network whose quota a record counts against. */
const quotaOwnerId = (...parts: string[]): string => digestOf(...parts).slice(0, 16);

export const peerQuotaOwner = (endpointId: string, quotaGroup: string): string =>
  quotaOwnerId('peer', endpointId, quotaGroup);
export const userQuotaOwner = (endpointId: string, userId: string): string => quotaOwnerId('user', endpointId, userId);
/**
 * The quota owner for records that an unauthenticated visitor can create. They do not count against the peer that the
 * visitor names.
 */
export const visitorQuotaOwner = (address: string, entityId: string): string =>
  quotaOwnerId('visitor', networkOf(address), entityId);
