import { withQuery } from '../../util/urls.js';
import { type ConsoleEntry, KEPT_EXCHANGES } from '../monitoring/audit-log.js';
import { type Html, html } from '../pages/html.js';
import { definitionList, type Page } from '../pages/layout.js';
import { consolePage, explanation, instant, searchForm, statusLabel, table } from './parts.js';

const TONE_BY_VERDICT = { passed: 'good', failed: 'bad', skipped: 'soft' } as const;

/** Shows how an exchange ended. `unconfirmed` lists the peers that did not confirm a logout. */
function outcome({ event, problem, unconfirmed }: ConsoleEntry): Html {
  if (problem) return html`${statusLabel('refused', 'bad')} <code>${problem.code}</code>`;
  return unconfirmed?.length ? statusLabel('partial logout', 'warn') : statusLabel(event, 'good');
}

/** Renders a search form and a table of exchanges. An exchange is one login, logout, query or refused request. */
export function exchangeList(entries: readonly ConsoleEntry[], search = ''): Html {
  const rows = entries.map((entry) => {
    const { reference, time, endpoint, peer } = entry;
    return [
      instant(time),
      html`<a href="${withQuery('exchanges', { q: reference })}"><code>${reference}</code></a>`,
      endpoint,
      outcome(entry),
      peer,
    ];
  });
  const list = table(
    ['Time', 'Reference', 'Endpoint', 'Outcome', 'Peer'],
    rows,
    `None among the latest ${KEPT_EXCHANGES} on this node. The log has them all.`,
  );
  return html`${searchForm('exchanges', 'Reference, code or peer', search)}${list}`;
}

function exchangePage(entry: ConsoleEntry): Page {
  const { reference, time, endpoint, route, message, peer, address, problem, checks, warnings } = entry;
  const summary = definitionList([
    ['Outcome', outcome(entry)],
    ['Cause', problem && explanation(problem)],
    ['Time', instant(time)],
    ['Endpoint', `${endpoint ?? ''}, ${route}`],
    // `message` is the type of the SAML message, and `address` is the client's IP address.
    ['Message', message],
    ['Peer', peer],
    ['Address', address],
    ...warnings.map((warning) => ['Warning', explanation(warning)] as const),
  ]);
  const rows = checks.map((check) => [
    statusLabel(check.verdict, TONE_BY_VERDICT[check.verdict]),
    statusLabel(check.name, 'soft'),
    // Only a failed check has an error code.
    check.code ? explanation(check) : check.detail,
  ]);
  return consolePage(
    `Exchange ${reference}`,
    html`<h2>Summary</h2>${summary}<h2>Checks</h2>${table(['Verdict', 'Check', 'Detail'], rows, 'It was refused before the first check.')}`,
  );
}

/**
 * Lists the exchanges that match the search. Each exchange has a reference, which is the ID shown on its error page and
 * in the log. If the search equals a reference, the page shows that exchange in detail instead.
 */
export function exchangesPage(entries: readonly ConsoleEntry[], search: string): Page {
  const lowerCaseSearch = search.toLowerCase();
  const exactMatch = entries.find(({ reference }) => reference === lowerCaseSearch);
  if (exactMatch) return exchangePage(exactMatch);
  const matches = ({ reference, problem, endpoint, peer }: ConsoleEntry): boolean =>
    [reference, problem?.code, endpoint, peer].some((text) => text?.toLowerCase().includes(lowerCaseSearch));
  return consolePage(
    'Exchanges',
    html`<h2>The latest on this node</h2>${exchangeList(entries.filter(matches), search)}`,
  );
}
