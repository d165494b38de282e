import type { MetadataFeed } from '../../federation/feeds/feed.js';
import type { RemoteSource } from '../../federation/feeds/remote-source.js';
import { releaseHsmTokens } from '../../security/keystore/private-key.js';
import { messageOf, problem, type Problem } from '../../util/errors.js';
import type { LevelledLogger } from '../../util/log/logger.js';
import { withTimeout } from '../../util/timeout.js';
import { assemble } from '../assemble.js';
import type { Deployment, ServerSettings } from '../model.js';
import { type LoadOptions, parseConfig, type ParsedConfig } from '../parse.js';
import type { FileCache } from '../reading/file-cache.js';
import { type Finding, type Findings, logFindings } from '../reading/findings.js';
import type { InlineObjects } from '../reading/inline-objects.js';
import { type Fetchers, fetchersFor } from './fetchers.js';
import { configSourceOf } from './origin.js';
import { reportRestartNeeded } from './restart-checks.js';

type LiveOptions = Omit<LoadOptions, 'now' | 'objects'> & { readonly objects?: InlineObjects };

/** The outcome of one attempt to load the configuration. If it has any `problems`, the configuration was refused. */
export interface LoadResult {
  readonly time: number;
  /** What triggered the load, as text for the log. */
  readonly cause: string;
  readonly problems: readonly Finding[];
  readonly warnings: readonly Finding[];
}

/** Files are polled, because file watchers miss renames, swapped links and changes on network file systems. */
const POLL_MS = 250;
/**
 * Signet waits this long for the first fetch of metadata URLs that have no unexpired cached copy. It then continues
 * without the peers from those URLs, until their metadata arrives.
 */
const FIRST_FETCH_WAIT_SECONDS = 1.5;

/** Returns the findings that do not prevent a configuration from loading. */
const nonFatalFindings = ({ peerErrors, warnings }: Findings): Finding[] => [...peerErrors, ...warnings];

/**
 * The current configuration. Each change replaces it as a whole, or not at all. A deployment is one complete
 * configuration with its peers, and a feed fetches one metadata URL at intervals.
 */
export class LiveConfig {
  /** Called just before a deployment becomes the current one. It can refuse the deployment by throwing. */
  onChange?: (deployment: Deployment) => void;
  /** The logger is set only between `start` and `stop`. While it is unset, no configuration change is applied. */
  private log?: LevelledLogger;
  private timer?: NodeJS.Timeout;
  private pendingChange = Promise.resolve();
  /** Describes the changed files that the previous poll saw. It is empty if no file had changed. */
  private lastPollFingerprint = '';
  /** True if a feed has fetched a document that the current deployment does not have yet. */
  private hasUnappliedMetadata = false;
  /** The files that the latest load read, whether or not it succeeded. A change to any of them triggers a reload. */
  private files: FileCache;
  private readonly startupSettings: ServerSettings;

  private constructor(
    private options: LiveOptions,
    private readonly clock: () => number,
    public parsed: ParsedConfig,
    public fetchers: Fetchers,
    public current: Deployment,
    public lastLoad: LoadResult,
  ) {
    this.files = parsed.loader.files;
    this.startupSettings = current.server;
  }

  get feeds(): Fetchers['feeds'] {
    return this.fetchers.feeds;
  }

  /** Loads a configuration. If it has errors, only the findings are returned. */
  static async load(options: LiveOptions, clock: () => number): Promise<{ config?: LiveConfig; findings: Findings }> {
    // `appUsers` holds the embedding application's functions for looking up users. The default makes a missing function
    // an error, because it is only a warning if `appUsers` is undefined.
    options = { appUsers: {}, ...options };
    const parsed = await parseConfig({ ...options, now: clock() });
    const fetchers = await fetchersFor(parsed, clock);
    const { deployment, findings } = await assemble(parsed, fetchers, clock());
    if (findings.problems.length > 0) return releaseHsmTokens().then(() => ({ findings }));
    const result = { time: clock(), cause: 'start', problems: [], warnings: nonFatalFindings(findings) };
    return { findings, config: new LiveConfig(options, clock, parsed, fetchers, deployment, result) };
  }

  /** Starts watching the files and fetching metadata. */
  async start(log: LevelledLogger): Promise<void> {
    this.log = log;
    log.level = this.current.server.log.level;
    logFindings(log, this.lastLoad);
    this.poll();
    this.connectMdqAndRevocation();
    await this.startFeeds([...this.feeds.values()]);
  }

  /** Stops all background work, and resolves when it has ended. */
  async stop(): Promise<void> {
    this.log = undefined;
    clearTimeout(this.timer);
    const metadataFetchers = [...this.feeds.values(), ...this.fetchers.mdqServices.values()];
    await Promise.all([
      this.pendingChange,
      this.fetchers.revocations?.stop(),
      ...metadataFetchers.map((fetcher) => fetcher.stop()),
    ]);
    await releaseHsmTokens();
  }

  reload(cause: string): Promise<void> {
    return this.serialized(async () => {
      const { parsed, result } = await this.tryLoad(this.options, cause);
      [this.files, this.lastLoad] = [parsed.loader.files, result];
      const { log } = this;
      if (!log) return; // The configuration has been stopped.
      logFindings(log, result);
      if (result.problems.length === 0) log.info({ event: 'reload', cause }, 'Configuration reloaded');
      else log.error({ event: 'reload', cause }, 'The reload was refused; the last good configuration keeps serving');
    }).catch(this.logInternalError);
  }

  /**
   * Switches to the configuration in another folder or in a list of objects, unless that configuration has errors. The
   * objects are copied during the call, so the caller can change them without waiting for the returned promise.
   */
  async update(config: string | readonly unknown[], baseDirectory: string): Promise<LoadResult> {
    const configSource = configSourceOf(config, baseDirectory, this.options.objects);
    const { result, fetching } = await this.serialized(async () => {
      const attempt = await this.tryLoad({ ...this.options, ...configSource }, 'update');
      if (attempt.result.problems.length > 0) return attempt;
      this.logNewFindings(attempt.result);
      [this.files, this.lastLoad] = [attempt.parsed.loader.files, attempt.result];
      this.log?.info({ event: 'reload', cause: 'update' }, 'Configuration reloaded');
      return attempt;
    });
    await fetching;
    return result;
  }

  /** Runs one change at a time, so that an older result never replaces a newer one. */
  private serialized<T>(change: () => Promise<T>): Promise<T> {
    const result = this.pendingChange.then(change);
    this.pendingChange = result.then(
      () => undefined,
      () => undefined,
    );
    return result;
  }

  private readonly logInternalError = (thrown: unknown): void =>
    this.log?.error(
      { code: 'INTERNAL_ERROR', err: thrown },
      'The reload failed; the last good configuration keeps serving',
    );

  /** Logs all the errors, and those warnings that the last load did not already have. */
  private logNewFindings({ problems, warnings }: Pick<LoadResult, 'problems' | 'warnings'>): void {
    const loggedMessages = new Set(this.lastLoad.warnings.map(({ message }) => message));
    if (this.log)
      logFindings(this.log, { problems, warnings: warnings.filter(({ message }) => !loggedMessages.has(message)) });
  }

  /** A change triggers a reload only after two polls agree, so that a half-written file is not read. */
  private poll(): void {
    const checkFiles = async (): Promise<void> => {
      const fingerprint = this.files.changes();
      if (fingerprint && fingerprint === this.lastPollFingerprint) await this.reload('a file changed');
      this.lastPollFingerprint = fingerprint;
      if (this.isRunning) this.poll();
    };
    this.timer = setTimeout(() => void checkFiles(), POLL_MS).unref();
  }

  /**
   * Loads a configuration, and applies it if it has no errors and this object is running. `fetching` resolves when the
   * metadata of new URLs has arrived, or the wait for it has timed out.
   */
  private async tryLoad(
    options: LiveOptions,
    cause: string,
  ): Promise<{ parsed: ParsedConfig; result: LoadResult; fetching?: Promise<unknown> }> {
    const parsed = await parseConfig({ ...options, now: this.clock(), previous: this.files });
    const fetchers = await fetchersFor(parsed, this.clock, this.fetchers);
    const { deployment, findings } = await assemble(parsed, fetchers, this.clock());
    reportRestartNeeded(this.startupSettings, deployment.server, findings);
    // The deployment is published before any other state changes, because `onChange` can still refuse it by throwing,
    // for example if the HTTPS server cannot use the new certificate.
    try {
      if (this.isRunning && findings.problems.length === 0) this.publish(deployment);
    } catch (thrown) {
      findings.error({}, problem('INTERNAL_ERROR', `The configuration cannot be applied: ${messageOf(thrown)}`));
    }
    const result = { time: this.clock(), cause, problems: findings.problems, warnings: nonFatalFindings(findings) };
    if (!this.log || findings.problems.length > 0) return { parsed, result };
    parsed.loader.files.prune();
    [this.options, this.parsed] = [options, parsed];
    return { parsed, result, fetching: this.switchFetchers(fetchers, parsed) };
  }

  /** Makes a deployment the current one. */
  private publish(deployment: Deployment): void {
    this.onChange?.(deployment);
    this.current = deployment;
    if (this.log) this.log.level = deployment.server.log.level;
  }

  /**
   * Stops the fetchers that the new configuration does not use, updates those that it keeps, and starts the new ones.
   */
  private switchFetchers(fetchers: Fetchers, { sources, server }: ParsedConfig): Promise<unknown> {
    const { feeds, mdqServices } = fetchers;
    const previousFeeds = this.feeds;
    // Metadata sources with the same URL and options have the same ID, and share one feed. The list is reversed so that
    // the map keeps the first of them, which is also the one from which `fetchersFor` creates the feed.
    const remoteSourcesById = new Map(sources.toReversed().map(({ remote }) => [remote?.id, remote]));
    for (const [id, service] of this.fetchers.mdqServices) if (!mdqServices.has(id)) void service.stop();
    this.fetchers = fetchers;
    this.connectMdqAndRevocation();
    for (const [id, feed] of previousFeeds) if (!feeds.has(id)) void feed.stop();
    for (const [id, feed] of feeds) {
      const { refreshSeconds } = feed.source;
      feed.source = remoteSourcesById.get(id) ?? feed.source;
      feed.cacheDirectory = server.metadataCacheDirectory;
      if (previousFeeds.has(id) && feed.source.refreshSeconds !== refreshSeconds) feed.schedule();
    }
    return this.startFeeds([...feeds].flatMap(([id, feed]) => (previousFeeds.has(id) ? [] : feed)));
  }

  /** Returns a function that logs a metadata source's problems under `key`, the name of its SamlMetadata object. */
  private reporterFor({ key }: RemoteSource): (problem: Problem) => void {
    return ({ message, ...fields }) => this.log?.warn({ event: 'metadata', source: key, ...fields }, message);
  }

  /**
   * Connects the MDQ clients and the revocation fetchers to the log, and starts to fetch the CRLs and OCSP responses
   * that the current peers need. An MDQ client needs no start, because it fetches only on demand.
   */
  private connectMdqAndRevocation(): void {
    const { mdqServices, revocations } = this.fetchers;
    for (const service of mdqServices.values()) service.onProblem = this.reporterFor(service.source);
    if (!revocations) return;
    revocations.onProblem = ({ message, ...fields }) => this.log?.warn({ event: 'revocation', ...fields }, message);
    revocations.prepare(this.current).catch(this.logInternalError);
  }

  /** Starts the feeds, and waits briefly for those that have no current document. */
  private async startFeeds(feeds: readonly MetadataFeed[]): Promise<void> {
    const firstFetches = feeds.flatMap((feed) => {
      const hasCurrentCopy = feed.isCurrent;
      const attempt = feed.start({
        onProblem: (feedProblem) => this.reporterFor(feed.source)(feedProblem),
        onChange: () => (
          (this.hasUnappliedMetadata = true),
          this.serialized(() => this.applyFetchedMetadata(feed)).catch(this.logInternalError)
        ),
      });
      return hasCurrentCopy ? [] : attempt;
    });
    await withTimeout(FIRST_FETCH_WAIT_SECONDS, () => Promise.all(firstFetches)).catch(() => undefined);
  }

  /**
   * Rebuilds the deployment with newly fetched metadata. Unlike a reload, it publishes the result even if there are
   * errors. That is safe because any peer that the new metadata makes unsafe is dropped.
   */
  private async applyFetchedMetadata({ source, document }: MetadataFeed): Promise<void> {
    // If several feeds fetch documents at about the same time, the first call applies them all, and the later calls
    // only log.
    if (this.hasUnappliedMetadata) {
      this.hasUnappliedMetadata = false;
      const { deployment, findings } = await assemble(this.parsed, this.fetchers, this.clock());
      if (!this.isRunning) return;
      this.publish(deployment);
      this.connectMdqAndRevocation();
      const warnings = nonFatalFindings(findings);
      this.logNewFindings({ problems: findings.problems, warnings });
      // `assemble` does not repeat the warnings about settings that need a restart, so they are carried over.
      const restartWarnings = this.lastLoad.warnings.filter(({ code }) => code === 'RESTART_NEEDED');
      // The result of a refused reload is kept, because the files still have those errors.
      if (this.lastLoad.problems.length === 0)
        this.lastLoad = { ...this.lastLoad, warnings: [...restartWarnings, ...warnings] };
    }
    this.log?.info({ event: 'metadata', source: source.key, entities: document?.entities.length }, 'Metadata loaded');
  }

  /** True between `start`, which supplies the logger, and `stop`. */
  private get isRunning(): boolean {
    return this.log !== undefined;
  }
}
