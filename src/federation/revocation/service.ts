import { setImmediate } from 'node:timers/promises';
import {
  type Fetched,
  type LiveStatus,
  retryUntilStatusKnown,
  StatusPending,
} from '../../security/revocation/live-status.js';
import type { Certificate } from '../../security/x509/certificate.js';
import type { LegacyAlgorithm } from '../../security/x509/keys.js';
import { type Problem, signetErrorOrRethrow } from '../../util/errors.js';
import { digestOf } from '../../util/tokens.js';
import type { PeerDirectory } from '../peers/directory.js';
import { trustEngineOf } from '../peers/peer.js';
import type { PeerRules } from '../peers/settings.js';
import type { RevocationService } from '../peers/source.js';
import { CrlFetcher } from './crl-fetcher.js';
import type { FetcherEnvironment, FetcherOptions, RevocationFetcher, RevocationSettings } from './fetcher.js';
import { OcspFetcher } from './ocsp-fetcher.js';

/** `prepare` yields to the event loop after this many peers, so that a large federation does not stall logins. */
const PEERS_PER_TURN = 20;

/**
 * A fetcher keeps one CRL or OCSP answer current. A group has the fetchers that are shared by the peers with the same
 * trust anchors and the same revocation settings.
 */
interface FetcherGroup {
  /** The names (`key`) of the SamlMetadata configuration objects whose peers use this group. */
  readonly sources: Set<string>;
  /** The fetchers by name, least recently used first. */
  readonly fetchers: Map<string, RevocationFetcher>;
}

/** A group's ID is a digest of its anchors, a space, and a digest of its settings. This returns the first digest. */
const anchorDigestOf = (groupId: string): string => groupId.slice(0, groupId.indexOf(' '));

export interface FetcherStatus {
  /** The names (`key`) of the SamlMetadata configuration objects that rely on this fetcher. */
  readonly sources: readonly string[];
  readonly fetcher: RevocationFetcher;
}

/** Returns the fetchers' answers and errors. It throws StatusPending while any of them awaits its first answer. */
function resultsOrThrowPending<F extends RevocationFetcher, T>(
  fetchers: readonly F[],
  answersOf: (fetcher: F) => readonly T[],
): Fetched<T> {
  const pending = fetchers.flatMap((fetcher) => fetcher.pending ?? []);
  if (pending.length > 0) throw new StatusPending(Promise.all(pending));
  return { found: fetchers.flatMap(answersOf), failures: fetchers.flatMap(({ failure }) => failure?.message ?? []) };
}

/** Keeps CRLs and OCSP answers current for all the peers of a server. */
export class RevocationFetchers implements RevocationService, FetcherEnvironment {
  onProblem?: (problem: Problem) => void;
  /** Incremented when any answer changes or a fetcher is removed, which invalidates cached trust decisions. */
  private version = 0;
  private readonly groups = new Map<string, FetcherGroup>();
  /** The groups that have been used since the configuration last changed. */
  private usedGroupIds = new Set<string>();

  constructor(
    public server: RevocationSettings,
    readonly clock: () => number,
  ) {}

  get statuses(): FetcherStatus[] {
    return [...this.groups.values()].flatMap(({ sources, fetchers }) =>
      Array.from(fetchers.values(), (fetcher) => ({ sources: [...sources], fetcher })),
    );
  }

  onChange(): void {
    this.version++;
  }

  /**
   * Returns one peer's access to the fetchers of its group, each of which starts at its first use. `certificates` are
   * the peer's trusted certificates, and `legacy` lists the weak algorithms that are allowed.
   */
  viewFor(
    { sourceKey, revocation }: PeerRules,
    certificates: readonly Certificate[],
    legacy: readonly LegacyAlgorithm[],
  ): LiveStatus {
    const { crlUrls = [], method, refreshSeconds = Infinity } = revocation ?? {};
    const anchors = certificates.filter(({ summary }) => summary.isCa);
    const trustedFingerprints = (anchors.length > 0 ? anchors : certificates)
      .map(({ summary }) => summary.fingerprint)
      .sort();
    const groupId = `${digestOf(...trustedFingerprints)} ${digestOf(JSON.stringify([revocation, legacy]))}`;
    const siblings = (): RevocationFetcher[] => [...(this.groups.get(groupId)?.fetchers.values() ?? [])];
    const fetcherFor = <F extends RevocationFetcher>(
      url: string,
      queryId: string,
      createFetcher: (options: FetcherOptions) => F,
    ): F => {
      const { fetchers } = this.groupFor(groupId, sourceKey);
      const name = digestOf(url, queryId, ...trustedFingerprints);
      const fetcher = fetchers.get(name) ?? createFetcher({ url, name, refreshSeconds, siblings }).start();
      // Deleting and setting the entry again makes it the most recently used.
      fetchers.delete(name);
      this.evictIfFull(fetchers);
      fetchers.set(name, fetcher);
      return fetcher as F;
    };
    // Reading the version also marks the group as used, so that `prepare` does not drop it.
    const versionNow = (): number => (this.groupFor(groupId, sourceKey), this.version);
    return {
      crlUrls,
      method,
      get version() {
        return versionNow();
      },
      crlsAt: (urls) =>
        resultsOrThrowPending(
          // The query ID is empty, because a CRL is identified by its URL alone. An OCSP URL serves many queries.
          urls.map((url) => fetcherFor(url, '', (options) => new CrlFetcher(options, this, anchors, legacy))),
          ({ crls }) => crls,
        ),
      markVerified: (crl, signer) => {
        for (const fetcher of this.groupFor(groupId, sourceKey).fetchers.values())
          if (fetcher instanceof CrlFetcher) fetcher.markVerified(crl, signer);
      },
      ocspAt: (urls, certificate, issuer) => {
        const queryId = certificate.summary.fingerprint + issuer.summary.keyFingerprint;
        const fetchers = urls.map((url) =>
          fetcherFor(url, queryId, (options) => new OcspFetcher(options, this, { certificate, issuer, legacy })),
        );
        return resultsOrThrowPending(fetchers, ({ answer }) => (answer ? [answer] : []));
      },
    };
  }

  /**
   * Called for each new configuration. It fetches the CRLs and OCSP answers whose URLs are known before a peer's first
   * message, and stops the fetchers that no peer needs any more.
   */
  async prepare({
    server,
    endpoints,
  }: {
    server: RevocationSettings;
    endpoints: ReadonlyMap<string, { peers: PeerDirectory }>;
  }): Promise<void> {
    const usedGroupIds = (this.usedGroupIds = new Set<string>());
    const tasks = [] as Promise<unknown>[];
    this.server = server;
    const peers = [...endpoints.values()].flatMap(({ peers }) => peers.all.filter(({ rules }) => rules.revocation));
    for (const [index, peer] of peers.entries()) {
      if (index % PEERS_PER_TURN === PEERS_PER_TURN - 1) await setImmediate();
      // A later call of `prepare` or `stop` has superseded this one.
      if (usedGroupIds !== this.usedGroupIds) return;
      const trustEngine = trustEngineOf(peer);
      const { live, certificates } = trustEngine.rules;
      const signers = certificates.filter(({ summary }) => !summary.isCa);
      // The steps run only for their side effects. Reading `version` marks the group as used, `crlsAt` starts fetching
      // the configured CRLs, and validating each signing certificate starts the fetches that its path needs.
      const steps = [
        () => live && [live.version, live.crlsAt(live.crlUrls)],
        ...signers.map((signer) => () => trustEngine.accept(signer, [], this.clock())),
      ];
      tasks.push(...steps.map((step) => retryUntilStatusKnown<unknown>(step).catch(signetErrorOrRethrow)));
    }
    // Unused groups are dropped. Their cache files are kept if another group has the same anchors, because the file
    // names depend on the anchors but not on the settings.
    const anchorsInUse = new Set([...usedGroupIds].map(anchorDigestOf));
    for (const groupId of this.groups.keys())
      if (!usedGroupIds.has(groupId))
        tasks.push(this.drop(groupId, anchorsInUse.has(anchorDigestOf(groupId)) ? 'stop' : 'discard'));
    await Promise.all(tasks);
  }

  async stop(): Promise<void> {
    [this.onProblem, this.usedGroupIds] = [undefined, new Set()];
    await Promise.all([...this.groups.keys()].map((groupId) => this.drop(groupId, 'stop')));
  }

  /** Returns the group with this ID, creating it if necessary, and records that this source uses it. */
  private groupFor(groupId: string, sourceKey: string): FetcherGroup {
    const group = this.groups.get(groupId) ?? { sources: new Set(), fetchers: new Map<string, RevocationFetcher>() };
    // At the group's first use under a new configuration, the sources from the previous configuration are forgotten.
    if (!this.usedGroupIds.has(groupId)) group.sources.clear();
    this.groups.set(groupId, group);
    this.usedGroupIds.add(groupId);
    group.sources.add(sourceKey);
    return group;
  }

  /**
   * Makes room for one more fetcher in a group. The limit applies to each group, because a peer with its own CA can
   * name any number of URLs and must not evict other peers' fetchers. A fetcher without a current answer is evicted
   * before the least recently used one, so that failed lookups during an outage do not evict valid answers.
   */
  private evictIfFull(fetchers: Map<string, RevocationFetcher>): void {
    while (fetchers.size >= this.server.limits.revocationAnswers) {
      const oldestFirst = [...fetchers.values()];
      const evicted = oldestFirst.find(({ lacksAnswer }) => lacksAnswer) ?? oldestFirst[0];
      if (!evicted) return;
      fetchers.delete(evicted.options.name);
      this.onChange();
      void evicted.discard();
    }
  }

  /** Removes a group. `stop` keeps its fetchers' cache files, and `discard` deletes them. */
  private drop(groupId: string, how: 'stop' | 'discard'): Promise<unknown> {
    const fetchers = [...(this.groups.get(groupId)?.fetchers.values() ?? [])];
    this.groups.delete(groupId);
    this.onChange();
    return Promise.all(fetchers.map((fetcher) => fetcher[how]()));
  }
}
