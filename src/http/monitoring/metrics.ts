import { collectDefaultMetrics, Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { LiveConfig } from '../../config/runtime/live-config.js';
import { groupBy } from '../../util/group-by.js';
import type { LogBacklog } from '../../util/log/output.js';
import type { AuditLog } from './audit-log.js';
import { certificatesInUse } from './certificates.js';

type Sample = readonly [labels: Record<string, string>, value: number];

/**
 * Creates the Prometheus metrics, and becomes the audit log's observer. Every label comes from the configuration or
 * from a fixed list, never from a request or from metadata, so that no outsider can add time series.
 */
export function createMetrics(config: LiveConfig, auditLog: AuditLog, logOutput?: LogBacklog): Registry {
  const registry = new Registry();
  const registers = [registry];
  collectDefaultMetrics({ register: registry });

  const exchanges = new Counter({
    registers,
    name: 'signet_exchanges_total',
    help: 'Logins, logouts, queries and refusals.',
    labelNames: ['endpoint', 'event', 'code'],
  });
  const durations = new Histogram({
    registers,
    name: 'signet_exchange_duration_seconds',
    help: 'The time that logins, logouts, queries and refusals took.',
    labelNames: ['event'],
    buckets: [0.002, 0.01, 0.05, 0.25, 1, 5],
  });
  auditLog.observer = ({ endpoint = '', event, problem }, seconds) => {
    exchanges.inc({ endpoint, event, code: problem?.code ?? '' });
    durations.observe({ event }, seconds);
  };

  /** Registers a gauge whose samples are computed again at each scrape. */
  const registerGauge = (name: string, help: string, labelNames: string[], samples: () => Sample[]): void => {
    const collect = (): void => {
      metric.reset();
      for (const [labels, value] of samples()) metric.set(labels, value);
    };
    const metric: Gauge = new Gauge({ registers, name, help, labelNames, collect });
  };
  registerGauge(
    'signet_certificate_expiry_timestamp_seconds',
    'The earliest expiry among the certificates of an endpoint or metadata source.',
    ['owner', 'use'],
    () => {
      // `certificatesInUse` lists the earliest expiry first, and a Map keeps the last value for a repeated key.
      // Reversing the list therefore keeps the earliest expiry for each use and owner.
      const earliest = new Map(
        certificatesInUse(config.current)
          .reverse()
          .map((entry) => [`${entry.use} ${entry.owner}`, entry]),
      );
      return [...earliest.values()].map(({ owner, use, certificate }) => [{ owner, use }, certificate.notAfter / 1000]);
    },
  );
  registerGauge(
    'signet_metadata_fetched_timestamp_seconds',
    'The last good fetch of a metadata URL; 0 if there has been none.',
    ['source'],
    () => [...config.feeds.values()].map(({ source, fetchedAt = 0 }) => [{ source: source.key }, fetchedAt / 1000]),
  );
  /**
   * Returns a function that samples the earliest value of `timeField` for each metadata source and kind of revocation
   * data (CRL or OCSP). A CRL or OCSP answer that has not been fetched counts as 0.
   */
  const revocationTimes = (timeField: 'expiresAt' | 'fetchedAt') => (): Sample[] => {
    const fetchersBySource = (config.fetchers.revocations?.statuses ?? []).flatMap(({ sources, fetcher }) =>
      sources.map((source) => ({ source, fetcher })),
    );
    return [...groupBy(fetchersBySource, ({ source, fetcher }) => [`${fetcher.kind} ${source}`]).values()].map(
      (group) => [
        { source: group[0]?.source ?? '', kind: group[0]?.fetcher.kind ?? '' },
        Math.min(...group.map(({ fetcher }) => fetcher[timeField] ?? 0)) / 1000,
      ],
    );
  };
  registerGauge(
    'signet_revocation_expiry_timestamp_seconds',
    'When the first CRL or OCSP answer of a source expires; 0 if one is missing.',
    ['source', 'kind'],
    revocationTimes('expiresAt'),
  );
  registerGauge(
    'signet_revocation_fetched_timestamp_seconds',
    'The oldest last good fetch of a source’s CRLs or OCSP answers.',
    ['source', 'kind'],
    revocationTimes('fetchedAt'),
  );
  // This counter and the counter of dropped log lines mirror totals that are kept elsewhere. A Counter has no `set`
  // method, so each scrape resets it and adds the total.
  const mdqQueriesCounter: Counter = new Counter({
    registers,
    name: 'signet_metadata_queries_total',
    help: 'Look-ups at an mdqUrl: found, unknown, failed or limited.',
    labelNames: ['source', 'result'],
    collect: () => {
      mdqQueriesCounter.reset();
      for (const { source, results } of config.fetchers.mdqServices.values())
        for (const [result, count] of Object.entries(results))
          mdqQueriesCounter.inc({ source: source.key, result }, count);
    },
  });
  registerGauge('signet_peers', 'The peers of an endpoint.', ['endpoint'], () =>
    [...config.current.endpoints.values()].map(({ key, peers }) => [{ endpoint: key }, peers.size]),
  );
  registerGauge(
    'signet_config_load_success',
    '1 if the last load of the configuration was taken up, and 0 if it was refused.',
    [],
    () => [[{}, Number(config.lastLoad.problems.length === 0)]],
  );
  registerGauge('signet_log_waiting_bytes', 'Log output that its reader has not taken yet.', [], () => [
    [{}, logOutput?.waitingBytes ?? 0],
  ]);
  const droppedLinesCounter: Counter = new Counter({
    registers,
    name: 'signet_log_dropped_lines_total',
    help: 'Log lines that were dropped because too many were waiting.',
    collect: () => {
      droppedLinesCounter.reset();
      droppedLinesCounter.inc(logOutput?.droppedLines ?? 0);
    },
  });
  return registry;
}
