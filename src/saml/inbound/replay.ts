import { visitorQuotaOwner } from '../../store/quotas.js';
import { Table } from '../../store/tables.js';
import { SignetError } from '../../util/errors.js';
import { quotaOwnerOfPeer, type RequestContext } from '../context.js';
import type { Endpoint, LocalParty } from '../endpoint.js';
import type { ValidatedMessage } from './message.js';
import { checkAgeAndGetExpiry } from './time.js';

/** Identifies a message or assertion that may be used only once. */
export interface ReplayRecord {
  readonly issuer: string;
  readonly id: string;
  /** The time from which the message is rejected as expired, so that its replay record is no longer needed. */
  readonly staleAt: number;
  /** True if a verified signature covers the message or assertion. */
  readonly signed: boolean;
}

/** The IDs of the signed messages that have been used. Do not rename the table: existing records have that name. */
const usedSigned = new Table<true>('used');
/**
 * Anyone can create unsigned messages, so their IDs have a separate table, whose records the store evicts when space
 * runs out. A flood of them therefore cannot take the space that protects signed messages from replay.
 */
const usedUnsigned = new Table<true>('used-unsigned');

/**
 * A record is kept this long after `staleAt`, to cover the delay between checking a message and recording it, and clock
 * differences between nodes.
 */
const MARGIN_MS = 60_000;

const tableFor = (record: ReplayRecord): Table<true> => (record.signed ? usedSigned : usedUnsigned);

export function replayError({ id }: ReplayRecord, { checks }: RequestContext): SignetError {
  return checks.fail('Replay', new SignetError('MESSAGE_REPLAYED', undefined, { received: id }));
}

/**
 * Throws if the message has already been used, so that a replay gets the clearest error. This check is not atomic, so
 * the caller must still call `markAsUsed`.
 */
export async function rejectIfUsed(party: LocalParty, record: ReplayRecord, context: RequestContext): Promise<void> {
  if (await tableFor(record).get(context.store, [party.id, record.issuer, record.id]))
    throw replayError(record, context);
}

/** Atomically records the first use of a message or assertion, and throws if it has been used before. */
export async function markAsUsed(party: Endpoint, record: ReplayRecord, context: RequestContext): Promise<void> {
  const quotaOwner = record.signed
    ? quotaOwnerOfPeer(party, record.issuer)
    : visitorQuotaOwner(context.browser.address, record.issuer);
  const retention = { expiresAt: record.staleAt + MARGIN_MS, quotaOwner };
  const isFirstUse = await tableFor(record).putIfAbsent(
    context.store,
    [party.id, record.issuer, record.id],
    true,
    retention,
  );
  if (!isFirstUse) throw replayError(record, context);
  // If this request was delayed past the record's expiry, for example by a revocation check or an HSM, the record of an
  // earlier use could have expired too. `isFirstUse` then proves nothing.
  if (context.clock() >= retention.expiresAt)
    throw context.checks.fail(
      'Replay',
      new SignetError('SERVER_BUSY', 'The message expired while it was being checked.'),
    );
  context.checks.pass('Replay', 'first use');
}

export function markRequestAsUsed(
  { endpoint, peer, id, root, signed: signature }: ValidatedMessage,
  context: RequestContext,
): Promise<void> {
  const staleAt = checkAgeAndGetExpiry(root, endpoint, context.now);
  return markAsUsed(endpoint, { issuer: peer.entityId, id, staleAt, signed: signature !== undefined }, context);
}
