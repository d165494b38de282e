import type { Attributes } from '../base/attributes.js';
import { nearMissHint } from '../base/near-miss.js';
import { networkOf } from '../base/networks.js';
import { formatInstant } from '../base/text.js';
import { SignetError } from '../errors.js';
import { accessDenial } from './access.js';
import { hasCurrentMetadata, type Peer } from './peer.js';
import type { QueriedPeers } from './queried.js';

const MAX_PEERS_IN_MESSAGE = 5;

/** An endpoint’s peers, after every clash between their sources is settled. All look-ups go through here. */
export class PeerDirectory {
  private readonly byEntityId: ReadonlyMap<string, Peer>;

  constructor(
    private readonly endpointKey: string,
    /** Without those that are queried for. */
    readonly all: readonly Peer[],
    readonly queried?: QueriedPeers,
    /** The listed peers that a query service outranks, and whether each waits until that has denied the name. */
    private readonly outranked: ReadonlyMap<string, boolean> = new Map(),
  ) {
    this.byEntityId = new Map(all.map((peer) => [peer.entityId, peer]));
  }

  get size(): number {
    return this.all.length;
  }

  /** The peer, when there is no other. */
  get solePeer(): Peer | undefined {
    return this.size === 1 && !this.queried ? this.all[0] : undefined;
  }

  /** The same where that one peer is to be queried for. */
  get soleEntityId(): string | undefined {
    if (!this.queried) return this.solePeer?.entityId;
    const [first, another] =
      this.size === 0 && this.queried.allHaveEntityIds ? new Set(this.queried.configuredEntityIds) : [];
    return another === undefined ? first : undefined;
  }

  /** Even one whose metadata has expired, so it is for naming a peer, not for trusting it. */
  get(entityId: string): Peer | undefined {
    const [listed, { queried }] = [this.byEntityId.get(entityId), this];
    if (!queried || (listed && !this.outranked.has(entityId))) return listed;
    if (queried.isUnusable(entityId)) return undefined;
    return (
      queried.get(entityId) ?? (this.outranked.get(entityId) && !queried.isNotFound(entityId) ? undefined : listed)
    );
  }

  /**
   * Goes before `get` and `require`, wherever an entity ID comes from a request or from the store. `visitor`: the
   * address of a stranger who named it. Without a query service there is nothing to wait for.
   */
  load(entityId: string | undefined, clientAddress?: string): Promise<void> | undefined {
    if (!this.queried || !entityId) return undefined;
    const isListed = this.byEntityId.has(entityId);
    if (isListed && !this.outranked.has(entityId)) return undefined;
    return this.queried.load(entityId, isListed || clientAddress === undefined ? undefined : networkOf(clientAddress));
  }

  require(entityId: string, now: number): Peer {
    const peer = this.get(entityId);
    if (peer && hasCurrentMetadata(peer, now)) return peer;
    if (!peer) throw this.queryError(entityId) ?? this.unknownIssuerError(entityId);
    const expiry = formatInstant(peer.metadata.validUntil ?? 0);
    throw new SignetError('METADATA_EXPIRED', `The metadata of ${entityId} expired at ${expiry}.`);
  }

  /** A session counts only while its IdP is still a peer, with current metadata, that would let this user in. */
  async isLoginStillValid(
    login: { issuer: string; localId?: string; attributes: Attributes },
    now: number,
  ): Promise<boolean> {
    const { issuer, localId, attributes } = login;
    await this.load(issuer);
    const peer = this.get(issuer);
    // A broker’s session from an earlier release lacks the ID that a rule may test.
    if (!peer || !hasCurrentMetadata(peer, now) || (localId === undefined && peer.rules.accessRule)) return false;
    return !accessDenial(peer, localId ?? '', attributes);
  }

  private queryError(received: string): SignetError | undefined {
    const failure = this.queried?.failure(received);
    if (!failure) return undefined;
    const error = SignetError.from({ received, ...failure });
    // What is wrong with an answer is the admin’s affair. To the sender, that party is simply not known.
    return ['METADATA_FETCH_FAILED', 'METADATA_QUERY_LIMITED'].includes(error.code)
      ? error
      : error.disguisedAs('ISSUER_UNKNOWN');
  }

  private unknownIssuerError(received: string): SignetError {
    if (this.queried?.mayHave(received)) {
      const detail = `The entity ID is not a peer of "${this.endpointKey}", and its mdqUrl does not have it in that role.`;
      return new SignetError('ISSUER_UNKNOWN', detail, { received });
    }
    const knownIds = this.size > MAX_PEERS_IN_MESSAGE ? undefined : this.all.map(({ entityId }) => entityId);
    const expected = knownIds ? knownIds.join(' or ') || 'no peer is loaded' : `one of ${this.size} peers`;
    const hint = knownIds?.map((known) => nearMissHint(known, received)).join('') ?? '';
    const detail = `The entity ID is not a peer of "${this.endpointKey}".${hint}`;
    return new SignetError('ISSUER_UNKNOWN', detail, { expected, received });
  }
}
