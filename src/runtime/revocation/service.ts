import { setImmediate } from 'node:timers/promises';
import { digestOf } from '../../base/tokens.js';
import type { Deployment, ServerSettings } from '../../config/model.js';
import { type Problem, refusal } from '../../errors.js';
import { trustOf } from '../../peers/peer.js';
import type { PeerRules } from '../../peers/settings.js';
import type { RevocationService } from '../../peers/source.js';
import type { Certificate } from '../../pki/certificate.js';
import type { LegacyAlgorithm } from '../../pki/keys.js';
import { type Fetched, type LiveStatus, onceStatusKnown, StatusPending } from '../../pki/revocation/live-status.js';
import { CrlWatch } from './crl-watch.js';
import { OcspWatch } from './ocsp-watch.js';
import type { Surroundings, Watch, WatchOrder } from './watch.js';

/** So that logins get a turn while a large federation is prepared. */
const PEERS_PER_TURN = 20;

/** The watches of the peers that have the same certificates as anchors, and the same settings. */
interface Circle {
  readonly sources: Set<string>;
  /** By name, the one that was used longest ago first. */
  readonly watches: Map<string, Watch>;
}

const anchorsOf = (circleId: string): string => circleId.slice(0, circleId.indexOf(' '));

export interface Freshness {
  /** The keys of the SamlMetadata that rely on it. */
  readonly sources: readonly string[];
  readonly watch: Watch;
}

function ready<W extends Watch, T>(watches: readonly W[], answersOf: (watch: W) => readonly T[]): Fetched<T> {
  const pending = watches.flatMap((watch) => watch.pending ?? []);
  if (pending.length > 0) throw new StatusPending(Promise.all(pending));
  return { found: watches.flatMap(answersOf), failures: watches.flatMap(({ failure }) => failure?.message ?? []) };
}

/** Keeps CRLs and OCSP answers current for all the peers of a server. */
export class Revocations implements RevocationService, Surroundings {
  onProblem?: (problem: Problem) => void;
  private version = 0;
  private readonly circles = new Map<string, Circle>();
  /** Those that have been used since the configuration last changed. */
  private used = new Set<string>();

  constructor(
    public server: ServerSettings,
    readonly clock: () => number,
  ) {}

  get all(): Freshness[] {
    return [...this.circles.values()].flatMap(({ sources, watches }) =>
      Array.from(watches.values(), (watch) => ({ sources: [...sources], watch })),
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
    const siblings = (): Watch[] => [...(this.circles.get(id)?.watches.values() ?? [])];
    const watchFor = <W extends Watch>(url: string, about: string, make: (order: WatchOrder) => W): W => {
      const [{ watches }, name] = [this.circle(id, sourceKey), digestOf(url, about, ...trusted)];
      const watch = watches.get(name) ?? make({ url, name, refreshSeconds, siblings }).start();
      watches.delete(name);
      this.makeRoom(watches);
      watches.set(name, watch);
      return watch as W;
    };
    const versionNow = (): number => (this.circle(id, sourceKey), this.version);
    return {
      crlUrls,
      method,
      get version() {
        return versionNow();
      },
      crlsAt: (urls) =>
        ready(
          urls.map((url) => watchFor(url, '', (order) => new CrlWatch(order, this, anchors, legacy))),
          ({ crls }) => crls,
        ),
      vouch: (crl, signer) => {
        for (const watch of this.circle(id, sourceKey).watches.values())
          if (watch instanceof CrlWatch) watch.vouch(crl, signer);
      },
      ocspAt: (urls, certificate, issuer) => {
        const about = certificate.summary.fingerprint + issuer.summary.keyFingerprint;
        const watches = urls.map((url) =>
          watchFor(url, about, (order) => new OcspWatch(order, this, { certificate, issuer, legacy })),
        );
        return ready(watches, ({ answer }) => (answer ? [answer] : []));
      },
    };
  }

  /** Fetches all that can be known before a peer’s first message, and lets go of what no peer needs any more. */
  async prepare({ server, endpoints }: Deployment): Promise<void> {
    const [used, work] = [(this.used = new Set<string>()), [] as Promise<unknown>[]];
    this.server = server;
    const peers = [...endpoints.values()].flatMap(({ peers }) => peers.all.filter(({ rules }) => rules.revocation));
    for (const [at, peer] of peers.entries()) {
      if (at % PEERS_PER_TURN === PEERS_PER_TURN - 1) await setImmediate();
      if (used !== this.used) return;
      const trust = trustOf(peer);
      const { live, certificates } = trust.rules;
      const signers = certificates.filter(({ summary }) => !summary.isCa);
      const steps = [
        () => live && [live.version, live.crlsAt(live.crlUrls)],
        ...signers.map((signer) => () => trust.accept(signer, [], this.clock())),
      ];
      work.push(...steps.map((step) => onceStatusKnown<unknown>(step).catch(refusal)));
    }
    // The copies on disk go by the anchors alone, so they outlast a change of settings.
    const anchorsInUse = new Set([...used].map(anchorsOf));
    for (const id of this.circles.keys())
      if (!used.has(id)) work.push(this.drop(id, anchorsInUse.has(anchorsOf(id)) ? 'stop' : 'discard'));
    await Promise.all(work);
  }

  async stop(): Promise<void> {
    [this.onProblem, this.used] = [undefined, new Set()];
    await Promise.all([...this.circles.keys()].map((id) => this.drop(id, 'stop')));
  }

  private circle(id: string, sourceKey: string): Circle {
    const circle = this.circles.get(id) ?? { sources: new Set(), watches: new Map<string, Watch>() };
    if (!this.used.has(id)) circle.sources.clear();
    this.circles.set(id, circle);
    this.used.add(id);
    circle.sources.add(sourceKey);
    return circle;
  }

  /**
   * A peer that runs its own CA can name any number of URLs, and must crowd out only its own. A watch without a current
   * answer goes first, so that look-ups which fail in an outage do not push out the answers that bridge it.
   */
  private makeRoom(watches: Map<string, Watch>): void {
    while (watches.size >= this.server.limits.revocationAnswers) {
      const all = [...watches.values()];
      const dropped = all.find(({ lacksAnswer }) => lacksAnswer) ?? all[0];
      if (!dropped) return;
      watches.delete(dropped.order.name);
      this.onChange();
      void dropped.discard();
    }
  }

  private drop(id: string, how: 'stop' | 'discard'): Promise<unknown> {
    const watches = [...(this.circles.get(id)?.watches.values() ?? [])];
    this.circles.delete(id);
    this.onChange();
    return Promise.all(watches.map((watch) => watch[how]()));
  }
}
