import type { Limits } from '../base/limits.js';
import { networkOf } from '../base/networks.js';
import { digestOf } from '../base/tokens.js';
import { SignetError } from '../errors.js';
import type { Pool } from './store.js';

/** Throttle counters are tiny, and all alike. */
const THROTTLE_BYTES = 32 * 1024 * 1024;
/** Roughly what a store spends around each text that it keeps. */
export const OVERHEAD_BYTES = 128;
/** In the replay pool, a holder may have this many times what is still free. So one alone gets three quarters. */
export const REPLAY_QUOTA_FACTOR = 3;

const POOL_LIMITS = {
  pending: 'pendingLoginBytes',
  session: 'sessionBytes',
  nameId: 'nameIdBytes',
  replay: 'replayBytes',
} as const;

export const sizeOf = (text: string): number => Buffer.byteLength(text) + OVERHEAD_BYTES;

export const budgetOf = (pool: Pool, limits: Limits): number =>
  pool === 'factor' ? Infinity : pool === 'throttle' ? THROTTLE_BYTES : limits[POOL_LIMITS[pool]];

/** Replay records never give way, so room for the others has to be kept free beforehand. */
export const exceedsReplayQuota = (ownerBytes: number, total: number, budget: number): boolean =>
  ownerBytes > REPLAY_QUOTA_FACTOR * (budget - total);

/** Making room for more than half of a pool would leave the others less than an equal share. */
export const isOversized = (bytes: number, budget: number): boolean => bytes > budget / 2;

export function poolFullError(pool: Pool, budget: number): SignetError {
  const limit = `limits.${pool === 'throttle' || pool === 'factor' ? pool : POOL_LIMITS[pool]}`;
  const detail =
    pool === 'replay'
      ? `This peer’s live replay records fill its share of ${limit} (${budget}).`
      : `One record would take more than half of ${limit} (${budget}).`;
  return new SignetError('STORE_FULL', detail, { fix: `Raise Server.${limit}.` });
}

const quotaOwnerId = (...parts: string[]): string => digestOf(...parts).slice(0, 16);

export const peerQuotaOwner = (endpointId: string, quotaGroup: string): string =>
  quotaOwnerId('peer', endpointId, quotaGroup);
export const userQuotaOwner = (endpointId: string, userId: string): string => quotaOwnerId('user', endpointId, userId);
/** For what anyone can make Signet keep. It is apart from the share of the peer that they name. */
export const visitorQuotaOwner = (address: string, entityId: string): string =>
  quotaOwnerId('visitor', networkOf(address), entityId);
