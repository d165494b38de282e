import { SignetError } from '../util/errors.js';
import type { Limits } from '../util/limits.js';
import { networkOf } from '../util/networks.js';
import { digestOf } from '../util/tokens.js';
import type { Pool } from './store.js';

// A pool is a class of records with its own budget (size limit).

/** The budget of the throttle pool, which counts login attempts. The budget is fixed, because the counters are tiny. */
const THROTTLE_BYTES = 32 * 1024 * 1024;
/** The approximate memory that a store uses for each value, beyond the value's own bytes. */
export const OVERHEAD_BYTES = 128;
/**
 * The maximum ratio of one peer's replay records to the replay pool's free space, both in bytes. A single peer can
 * therefore fill three quarters of the pool.
 */
export const REPLAY_QUOTA_FACTOR = 3;

/** The property of Server.limits that sets each pool's budget. */
const POOL_LIMITS = {
  pending: 'pendingLoginBytes',
  session: 'sessionBytes',
  nameId: 'nameIdBytes',
  replay: 'replayBytes',
} as const;

export const sizeOf = (text: string): number => Buffer.byteLength(text) + OVERHEAD_BYTES;

/**
 * Returns a pool's size limit in bytes. The `factor` pool has none, because users' second factors must never be
 * evicted.
 */
export const budgetOf = (pool: Pool, limits: Limits): number =>
  pool === 'factor' ? Infinity : pool === 'throttle' ? THROTTLE_BYTES : limits[POOL_LIMITS[pool]];

/**
 * True if one peer's replay records take more space than `REPLAY_QUOTA_FACTOR` allows. Replay records are never
 * evicted, so space for other peers cannot be freed later, and must be kept free in advance.
 */
export const exceedsReplayQuota = (ownerBytes: number, total: number, budget: number): boolean =>
  ownerBytes > REPLAY_QUOTA_FACTOR * (budget - total);

/**
 * True for a record larger than half of a pool. Such a record is refused, because storing it would evict too many other
 * records.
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

/** Peers with the same `quotaGroup` share one quota. A peer normally has a group of its own. */
export const peerQuotaOwner = (endpointId: string, quotaGroup: string): string =>
  quotaOwnerId('peer', endpointId, quotaGroup);
export const userQuotaOwner = (endpointId: string, userId: string): string => quotaOwnerId('user', endpointId, userId);
/**
 * The quota owner for records that an unauthenticated visitor can create: the visitor's network, together with the peer
 * that the request names. The peer's own quota is not used, because anyone could then exhaust it.
 */
export const visitorQuotaOwner = (address: string, entityId: string): string =>
  quotaOwnerId('visitor', networkOf(address), entityId);
