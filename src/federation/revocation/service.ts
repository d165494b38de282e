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

/** The event loop runs after this many peers, so that preparing a large federation does not stall logins. */
const PEERS_PER_TURN = 20;

/** The fetchers that are shared by the peers with the same anchors and the same revocation settings. */
interface FetcherGroup {
  readonly sources: Set<string>;
  /** The fetchers by name, least recently used first. */
  readonly fetchers: Map<string, RevocationFetcher>;
}

const anchorsOf = (groupId: string): string => groupId.slice(0, groupId.indexOf(' '));

export interface FetcherStatus {
  /** The keys of the SamlMetadata objects that rely on this fetcher. */
  readonly sources: readonly string[];
  readonly fetcher: RevocationFetcher;
}

function resultsOrPending<W extends RevocationFetcher, T>(
  fetchers: readonly W[],
  answersOf: (fetcher: W) => readonly T[],
): Fetched<T> {
  const pending = fetchers.flatMap((fetcher) => fetcher.pending ?? []);
  if (pending.length > 0) throw new StatusPending(Promise.all(pending));
  return { found: fetchers.flatMap(answersOf), failures: fetchers.flatMap(({ failure }) => failure?.message ?? []) };
}

/** Keeps CRLs and OCSP answers current for all the peers of a server. */
export class RevocationFetchers implements RevocationService, FetcherEnvironment {
  onProblem?: (problem: Problem) => void;
  private version = 0;
  private readonly groups = new Map<string, FetcherGroup>();
  /** The groups that have been used since the configuration last changed. */
  private used = new Set<string>();

  constructor(
    public server: RevocationSettings,
    readonly clock: () => number,
  ) {}

  get all(): FetcherStatus[] {
    return [...this.groups.values()].flatMap(({ sources, fetchers }) =>
      Array.from(fetchers.values(), (fetcher) => ({ sources: [...sources], fetcher })),
    );
  }

  onChange(): void {
    this.version++;
  }

  viewFor(
    { sourceKey, revocation }: PeerRules,
    certificates: readonly Certificate[],
    legacy: readonly LegacyAlgorithm[],
  ): LiveStatus {
    const { crlUrls = [], method, refreshSeconds = Infinity } = revocation ?? {};
    const anchors = certificates.filter(({ summary }) => summary.isCa);
    const trusted = (anchors.length > 0 ? anchors : certificates).map(({ summary }) => summary.fingerprint).sort();
    const id = `${digestOf(...trusted)} ${digestOf(JSON.stringify([revocation, legacy]))}`;
    const siblings = (): RevocationFetcher[] => [...(this.groups.get(id)?.fetchers.values() ?? [])];
    const fetcherFor = <W extends RevocationFetcher>(
      url: string,
      about: string,
      make: (options: FetcherOptions) => W,
    ): W => {
      const { fetchers } = this.groupFor(id, sourceKey);
      const name = digestOf(url, about, ...trusted);
      const fetcher = fetchers.get(name) ?? make({ url, name, refreshSeconds, siblings }).start();
      fetchers.delete(name);
      this.evictIfFull(fetchers);
      fetchers.set(name, fetcher);
      return fetcher as W;
    };
    const versionNow = (): number => (this.groupFor(id, sourceKey), this.version);
    return {
      crlUrls,
      method,
      get version() {
        return versionNow();
      },
      crlsAt: (urls) =>
        resultsOrPending(
          urls.map((url) => fetcherFor(url, '', (options) => new CrlFetcher(options, this, anchors, legacy))),
          ({ crls }) => crls,
        ),
      markVerified: (crl, signer) => {
        for (const fetcher of this.groupFor(id, sourceKey).fetchers.values())
          if (fetcher instanceof CrlFetcher) fetcher.markVerified(crl, signer);
      },
      ocspAt: (urls, certificate, issuer) => {
        const about = certificate.summary.fingerprint + issuer.summary.keyFingerprint;
        const fetchers = urls.map((url) =>
          fetcherFor(url, about, (options) => new OcspFetcher(options, this, { certificate, issuer, legacy })),
        );
        return resultsOrPending(fetchers, ({ answer }) => (answer ? [answer] : []));
      },
    };
  }

  /**
   * Fetches everything that can be known before a peer's first message, and stops the fetchers that no peer needs any
   * more.
   */
  async prepare({
    server,
    endpoints,
  }: {
    server: RevocationSettings;
    endpoints: ReadonlyMap<string, { peers: PeerDirectory }>;
  }): Promise<void> {
    const used = (this.used = new Set<string>());
    const work = [] as Promise<unknown>[];
    this.server = server;
    const peers = [...endpoints.values()].flatMap(({ peers }) => peers.all.filter(({ rules }) => rules.revocation));
    for (const [at, peer] of peers.entries()) {
      if (at % PEERS_PER_TURN === PEERS_PER_TURN - 1) await setImmediate();
      if (used !== this.used) return;
      const trustEngine = trustEngineOf(peer);
      const { live, certificates } = trustEngine.rules;
      const signers = certificates.filter(({ summary }) => !summary.isCa);
      const steps = [
        () => live && [live.version, live.crlsAt(live.crlUrls)],
        ...signers.map((signer) => () => trustEngine.accept(signer, [], this.clock())),
      ];
      work.push(...steps.map((step) => retryUntilStatusKnown<unknown>(step).catch(signetErrorOrRethrow)));
    }
    // Cached copies are named by the anchors alone, so they survive a change of settings.
    const anchorsInUse = new Set([...used].map(anchorsOf));
    for (const id of this.groups.keys())
      if (!used.has(id)) work.push(this.drop(id, anchorsInUse.has(anchorsOf(id)) ? 'stop' : 'discard'));
    await Promise.all(work);
  }

  async stop(): Promise<void> {
    [this.onProblem, this.used] = [undefined, new Set()];
    await Promise.all([...this.groups.keys()].map((id) => this.drop(id, 'stop')));
  }

  private groupFor(id: string, sourceKey: string): FetcherGroup {
    const groupFor = this.groups.get(id) ?? { sources: new Set(), fetchers: new Map<string, RevocationFetcher>() };
    if (!this.used.has(id)) groupFor.sources.clear();
    this.groups.set(id, groupFor);
    this.used.add(id);
    groupFor.sources.add(sourceKey);
    return groupFor;
  }

  /**
   * A peer with its own CA can name any number of URLs, so it must evict only its own fetchers. This is not plain LRU:
   * a fetcher without a current answer is evicted first, so that failed lookups during an outage do not evict the
   * answers that are still valid.
   */
  private evictIfFull(fetchers: Map<string, RevocationFetcher>): void {
    while (fetchers.size >= this.server.limits.revocationAnswers) {
      const all = [...fetchers.values()];
      const dropped = all.find(({ lacksAnswer }) => lacksAnswer) ?? all[0];
      if (!dropped) return;
      fetchers.delete(dropped.options.name);
      this.onChange();
      void dropped.discard();
    }
  }

  private drop(id: string, how: 'stop' | 'discard'): Promise<unknown> {
    const fetchers = [...(this.groups.get(id)?.fetchers.values() ?? [])];
    this.groups.delete(id);
    this.onChange();
    return Promise.all(fetchers.map((fetcher) => fetcher[how]()));
  }
}
