import type { Deployment } from '../../config/model.js';
import { expiryProblem } from '../../config/peers/expiry.js';
import { type Finding, placeText } from '../../config/reading/findings.js';
import type { LiveConfig, LoadResult } from '../../config/runtime/live-config.js';
import type { MdqClient } from '../../federation/mdq/client.js';
import { expiryOf } from '../../federation/metadata/validity.js';
import type { FetcherStatus } from '../../federation/revocation/service.js';
import { describeKey } from '../../security/x509/keys.js';
import { redactedUrl, withQuery } from '../../util/urls.js';
import type { ConsoleEntry } from '../monitoring/audit-log.js';
import { certificatesInUse } from '../monitoring/certificates.js';
import { type Html, html, type HtmlContent } from '../pages/html.js';
import type { Page } from '../pages/layout.js';
import { exchangeList } from './exchanges.js';
import { consolePage, explanation, instant, truncationNote, statusLabel, table, type Tone } from './parts.js';

const DAY_MS = 86_400_000;
const ROWS_SHOWN = 40;
const EXCHANGES_SHOWN = 5;

/** Shows the result of the last load of the configuration. `cause` says what triggered that load. */
function loadSection({ time, cause, problems, warnings }: LoadResult): Html {
  const rows = (findings: readonly Finding[], label: string, tone: Tone): HtmlContent[][] =>
    findings.map((finding) => [statusLabel(label, tone), placeText(finding), explanation(finding)]);
  const findingRows = [...rows(problems, 'fault', 'bad'), ...rows(warnings, 'warning', 'warn')];
  const result =
    problems.length > 0
      ? html`${statusLabel('Refused', 'bad')}, and the last good configuration keeps serving,`
      : statusLabel('Loaded', 'good');
  return html`<p>${result} at ${instant(time)} (${cause}).</p>
${findingRows.length > 0 && html`<details${problems.length > 0 && ' open'}><summary>Faults: ${problems.length}. Warnings: ${warnings.length}.</summary>${table(['Kind', 'Where', 'What'], findingRows)}</details>`}`;
}

function endpointSection({ endpoints }: Deployment): Html {
  const rows = [...endpoints.values()].map(({ id, key, role, urls, peers }) => [
    html`<a href="${withQuery('endpoint', { id })}">${key}</a>`,
    role === 'idp' ? 'IdP' : 'SP',
    html`<a href="${urls.metadata}">${urls.metadata}</a>`,
    peers.size,
  ]);
  return table(['Endpoint', 'Role', 'Metadata URL', 'Peers'], rows);
}

function certificateSection(deployment: Deployment, now: number): Html {
  const certificates = certificatesInUse(deployment);
  const shown = certificates.slice(0, ROWS_SHOWN);
  const daysLeft = (notAfter: number): number => Math.floor((notAfter - now) / DAY_MS);
  // A full bar stands for the longest remaining lifetime among the rows, or for a year if that is longer.
  const scaleDays = Math.max(365, ...shown.map(({ certificate }) => daysLeft(certificate.notAfter)));
  const rows = shown.map(({ owner, use, certificate: { subject, key: publicKey, notAfter } }) => {
    const days = daysLeft(notAfter);
    const tone = days < 0 ? 'bad' : days < 30 ? 'warn' : 'good';
    const width = Math.max(1, (100 * days) / scaleDays).toFixed(1);
    const bar = html`<svg class="${tone}" aria-hidden="true"><rect class="track" width="100%" height="100%" rx="3"/><rect class="bar" width="${width}%" height="100%" rx="3"/></svg>`;
    return [
      `${owner}, ${use}`,
      html`${subject} <span class="soft">${describeKey(publicKey)}</span>`,
      instant(notAfter),
      statusLabel(days < 0 ? 'expired' : `${days} days`, tone),
      bar,
    ];
  });
  return html`${table(['Used by', 'Subject', 'Expires', 'Left', `From today to ${scaleDays} days`], rows)}${truncationNote(ROWS_SHOWN, certificates.length)}`;
}

/**
 * Returns the cells from "State" onwards for a Metadata Query (MDQ) service. It is asked for one entity at a time, so
 * the cells "Next fetch" and "Valid until" are empty.
 */
function mdqCells({ lastFailure, size, fetchedAt }: MdqClient): HtmlContent[] {
  const state = lastFailure
    ? html`${statusLabel('failing', 'warn')}<br>${explanation(lastFailure)}`
    : statusLabel('on demand', 'good');
  return [state, `${size} cached`, instant(fetchedAt), undefined, undefined];
}

/** Shows a row for each configured source of peer metadata. A feed is a metadata URL that is fetched at intervals. */
function metadataSection({ current, fetchers: { feeds, mdqServices } }: LiveConfig, now: number): Html {
  const rows = current.sources.map(({ key, origin: location, remote: feedSource, query: mdqSource, document }) => {
    const mdqClient = mdqSource && mdqServices.get(mdqSource.id);
    if (mdqClient) return [key, location, ...mdqCells(mdqClient)];
    const feed = feedSource && feeds.get(feedSource.id);
    const expiry = document && expiryOf(document);
    const expiryWarning = document && expiryProblem(document, !feedSource, now);
    const state =
      expiry === undefined
        ? statusLabel('not loaded', 'bad')
        : expiry <= now
          ? statusLabel('expired', 'bad')
          : feed?.failure
            ? statusLabel('stale', 'warn')
            : expiryWarning
              ? statusLabel('expires soon', 'warn')
              : statusLabel('current', 'good');
    const cause = feed?.failure ?? expiryWarning;
    const causeDetails = cause && html`<br>${explanation(cause)}`;
    return [
      key,
      location,
      [state, causeDetails],
      document?.entities.length,
      instant(feed?.fetchedAt),
      instant(feed?.nextFetchAt),
      instant(expiry),
    ];
  });
  return table(['Source', 'From', 'State', 'Entities', 'Fetched', 'Next fetch', 'Valid until'], rows);
}

/** Shows a row for each CRL or OCSP answer that is fetched. `sources` names the metadata sources that rely on it. */
function revocationSection(statuses: readonly FetcherStatus[], now: number): Html {
  const rows = statuses.slice(0, ROWS_SHOWN).map(({ sources, fetcher }) => {
    const { kind, options, failure, expiresAt, fetchedAt, nextFetchAt } = fetcher;
    const state =
      expiresAt === undefined
        ? statusLabel('not loaded', 'bad')
        : expiresAt < now
          ? statusLabel('expired', 'bad')
          : failure
            ? statusLabel('stale', 'warn')
            : statusLabel('current', 'good');
    return [
      sources.join(', '),
      html`${kind.toUpperCase()} ${redactedUrl(options.url)}<br><span class="soft">${fetcher.describe()}</span>`,
      [state, failure && html`<br>${explanation(failure)}`],
      instant(fetchedAt),
      instant(nextFetchAt),
      instant(expiresAt),
    ];
  });
  return html`<h2>Revocation</h2>${table(['Source', 'From', 'State', 'Fetched', 'Next fetch', 'Valid until'], rows)}${truncationNote(ROWS_SHOWN, statuses.length)}`;
}

export function overviewPage(config: LiveConfig, entries: readonly ConsoleEntry[], now: number): Page {
  // The earliest expiry comes first. An answer that is not loaded has no expiry, so it counts as 0 and leads the list.
  const revocationStatuses = (config.fetchers.revocations?.statuses ?? []).sort(
    (a, b) => (a.fetcher.expiresAt ?? 0) - (b.fetcher.expiresAt ?? 0),
  );
  const body = html`<h2>Last reload</h2>${loadSection(config.lastLoad)}
<h2>Endpoints</h2>${endpointSection(config.current)}
<h2>Latest exchanges</h2>${exchangeList(entries.slice(0, EXCHANGES_SHOWN))}
<h2>Certificates</h2>${certificateSection(config.current, now)}
<h2>Peers’ metadata</h2>${metadataSection(config, now)}
${revocationStatuses.length > 0 && revocationSection(revocationStatuses, now)}`;
  return consolePage('Signet console', body);
}
