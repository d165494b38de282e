import type { Attributes } from '../../util/attributes.js';
import { SignetError } from '../../util/errors.js';
import { nearMissHint } from '../../util/near-miss.js';
import { networkOf } from '../../util/networks.js';
import { formatInstant } from '../../util/text.js';
import { accessDenial } from './access.js';
import { hasCurrentMetadata, type Peer } from './peer.js';
import type { QueriedPeers } from './queried.js';

const MAX_PEERS_IN_MESSAGE = 5;

/**
 * An endpoint's peers, after all conflicts between their sources have been resolved. Every lookup of a peer goes
 * through this class.
 */
export class PeerDirectory {
  private readonly byEntityId: ReadonlyMap<string, Peer>;

  constructor(
    private readonly endpointKey: string,
    /** The peers from files and URLs. Those from a metadata query (MDQ) service are not included. */
    readonly all: readonly Peer[],
    readonly mdqPeers?: QueriedPeers,
    /**
     * Has a key for each peer in `all` that an MDQ service overrides if the service has that entity ID too. The value
     * says what happens while the service has not answered: true withholds the peer, and false uses the one in `all`.
     */
    private readonly outrankedByMdq: ReadonlyMap<string, boolean> = new Map(),
  ) {
    this.byEntityId = new Map(all.map((peer) => [peer.entityId, peer]));
  }

  get size(): number {
    return this.all.length;
  }

  /** The endpoint's peer, if it has exactly one. */
  get solePeer(): Peer | undefined {
    return this.size === 1 && !this.mdqPeers ? this.all[0] : undefined;
  }

  /** The entity ID of the endpoint's only peer, even if that peer must first be fetched from an MDQ service. */
  get soleEntityId(): string | undefined {
    if (!this.mdqPeers) return this.solePeer?.entityId;
    // `allHaveEntityIds` is true if the admin has limited every MDQ source with the setting `entityIds`.
    const [firstId, secondId] =
      this.size === 0 && this.mdqPeers.allHaveEntityIds ? new Set(this.mdqPeers.configuredEntityIds) : [];
    return secondId === undefined ? firstId : undefined;
  }

  /** Returns the peer even if its metadata has expired. Use it to describe a peer, and use `require` to trust one. */
  get(entityId: string): Peer | undefined {
    const loadedPeer = this.byEntityId.get(entityId);
    const { mdqPeers } = this;
    if (!mdqPeers || (loadedPeer && !this.outrankedByMdq.has(entityId))) return loadedPeer;
    if (mdqPeers.isUnusable(entityId)) return undefined;
    return (
      mdqPeers.get(entityId) ??
      (this.outrankedByMdq.get(entityId) && !mdqPeers.isNotFound(entityId) ? undefined : loadedPeer)
    );
  }

  /**
   * Fetches the peer from an MDQ service, if there is one. Call it before `get` or `require` whenever an entity ID
   * comes from a request or a stored record. Pass `clientAddress` if an unauthenticated client chose the ID, so that
   * its lookups are rate-limited. Returns undefined if there is nothing to wait for.
   */
  load(entityId: string | undefined, clientAddress?: string): Promise<void> | undefined {
    if (!this.mdqPeers || !entityId) return undefined;
    const isFromFileOrUrl = this.byEntityId.has(entityId);
    if (isFromFileOrUrl && !this.outrankedByMdq.has(entityId)) return undefined;
    return this.mdqPeers.load(
      entityId,
      isFromFileOrUrl || clientAddress === undefined ? undefined : networkOf(clientAddress),
    );
  }

  /** Returns the peer, and throws if it is unknown or its metadata has expired. */
  require(entityId: string, now: number): Peer {
    const peer = this.get(entityId);
    if (peer && hasCurrentMetadata(peer, now)) return peer;
    if (!peer) throw this.queryError(entityId) ?? this.unknownIssuerError(entityId);
    const expiry = formatInstant(peer.metadata.validUntil ?? 0);
    throw new SignetError('METADATA_EXPIRED', `The metadata of ${entityId} expired at ${expiry}.`);
  }

  /**
   * A session stays valid only while its IdP is still a peer, has current metadata, and has access rules that admit the
   * user.
   */
  async isLoginStillValid(
    login: { issuer: string; localId?: string; attributes: Attributes },
    now: number,
  ): Promise<boolean> {
    const { issuer, localId, attributes } = login;
    await this.load(issuer);
    const peer = this.get(issuer);
    // `localId` is the user's ID at that IdP. A stored session may lack it, and is then invalid if the peer has an
    // access rule, because the rule may test the ID. Without such a rule the ID is not read, so the empty string is
    // harmless.
    if (!peer || !hasCurrentMetadata(peer, now) || (localId === undefined && peer.rules.accessRule)) return false;
    return !accessDenial(peer, localId ?? '', attributes);
  }

  /** Returns the error of a failed MDQ lookup of this entity ID, if there was one. */
  private queryError(received: string): SignetError | undefined {
    const failure = this.mdqPeers?.failure(received);
    if (!failure) return undefined;
    const error = SignetError.from({ received, ...failure });
    // Only the admin should see what was wrong with the service's answer. The sender is told that the issuer is
    // unknown.
    return ['METADATA_FETCH_FAILED', 'METADATA_QUERY_LIMITED'].includes(error.code)
      ? error
      : error.disguisedAs('ISSUER_UNKNOWN');
  }

  private unknownIssuerError(received: string): SignetError {
    if (this.mdqPeers?.mayHave(received)) {
      const detail = `The entity ID is not a peer of "${this.endpointKey}", and its mdqUrl does not have it in that role.`;
      return new SignetError('ISSUER_UNKNOWN', detail, { received });
    }
    const knownIds = this.size > MAX_PEERS_IN_MESSAGE ? undefined : this.all.map(({ entityId }) => entityId);
    const expected = knownIds ? knownIds.join(' or ') || 'no peer is loaded' : `one of ${this.size} peers`;
    const hint = knownIds?.map((knownId) => nearMissHint(knownId, received)).join('') ?? '';
    const detail = `The entity ID is not a peer of "${this.endpointKey}".${hint}`;
    return new SignetError('ISSUER_UNKNOWN', detail, { expected, received });
  }
}
