import { SignetError } from '../../errors.js';
import { visitorHolder } from '../../store/shares.js';
import { Table } from '../../store/tables.js';
import type { Endpoint, Party } from '../endpoint.js';
import { type Exchange, holderOfPeer } from '../exchange.js';
import type { Message } from './message.js';
import { checkAge } from './time.js';

/** A message or assertion that may be used once. */
export interface Use {
  readonly issuer: string;
  readonly id: string;
  /** From then on the time checks refuse it, so its record can go. */
  readonly staleAt: number;
  readonly signed: boolean;
}

const signedUses = new Table<true>('used');
/** Anyone can make unsigned messages, so they must not be able to fill the pool that never gives way. */
const unsignedUses = new Table<true>('used-unsigned');

/** Covers the time between a message's checks and its record, and nodes whose clocks differ. */
const MARGIN_MS = 60_000;

const tableFor = (use: Use): Table<true> => (use.signed ? signedUses : unsignedUses);

export function replayed({ id }: Use, { checks }: Exchange): SignetError {
  return checks.fail('Replay', new SignetError('MESSAGE_REPLAYED', undefined, { received: id }));
}

/** An early look that gives the clearest error. Only `spend` decides. */
export async function refuseIfSpent(party: Party, use: Use, exchange: Exchange): Promise<void> {
  if (await tableFor(use).get(exchange.store, [party.id, use.issuer, use.id])) throw replayed(use, exchange);
}

export async function spend(party: Endpoint, use: Use, exchange: Exchange): Promise<void> {
  const holder = use.signed ? holderOfPeer(party, use.issuer) : visitorHolder(exchange.browser.address, use.issuer);
  const lease = { expiresAt: use.staleAt + MARGIN_MS, holder };
  const first = await tableFor(use).putIfAbsent(exchange.store, [party.id, use.issuer, use.id], true, lease);
  if (!first) throw replayed(use, exchange);
  // The record of an earlier use may have lapsed while this one waited, for a CA or an HSM.
  if (exchange.clock() >= lease.expiresAt)
    throw exchange.checks.fail(
      'Replay',
      new SignetError('SERVER_BUSY', 'The message went stale while it was being checked.'),
    );
  exchange.checks.pass('Replay', 'first use');
}

export function spendRequest({ endpoint, peer, id, root, signed }: Message, exchange: Exchange): Promise<void> {
  const staleAt = checkAge(root, endpoint, exchange.now);
  return spend(endpoint, { issuer: peer.entityId, id, staleAt, signed: signed !== undefined }, exchange);
}
