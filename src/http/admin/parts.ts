import type { Problem } from '../../util/errors.js';
import { formatInstant } from '../../util/text.js';
import { type Html, html, type HtmlContent } from '../pages/html.js';
import { hiddenFields, type Page } from '../pages/layout.js';

/** The CSS class that colours a status: green, amber, red or grey. */
export type Tone = 'good' | 'warn' | 'bad' | 'soft';

export function consolePage(title: string, body: HtmlContent): Page {
  const nav = html`<nav aria-label="Console"><a href="./">Overview</a><a href="exchanges">Exchanges</a><a href="metrics">Metrics</a></nav>`;
  return { kind: 'console', title, body: [nav, body] };
}

export function table(
  headings: readonly string[],
  rows: readonly (readonly HtmlContent[])[],
  whenEmpty = 'None.',
): Html {
  if (rows.length === 0) return html`<p class="soft">${whenEmpty}</p>`;
  // On a narrow screen, the stylesheet hides the header row and shows `data-label` in front of each cell.
  const body = rows.map(
    (cells) => html`<tr>${cells.map((cell, column) => html`<td data-label="${headings[column]}">${cell}</td>`)}</tr>`,
  );
  return html`<div class="scroll" tabindex="0"><table><thead><tr>${headings.map((heading) => html`<th scope="col">${heading}</th>`)}</tr></thead><tbody>${body}</tbody></table></div>`;
}

/** Shows a status as coloured text. The text alone must convey the status, because not everyone can see the colour. */
export const statusLabel = (text: string, tone: Tone): Html => html`<span class="word ${tone}">${text}</span>`;

/** Shows a time in UTC, or a dash if there is none. An infinite time means that something never expires. */
export function instant(time: number | undefined): HtmlContent {
  if (time === undefined || !Number.isFinite(time)) return '–';
  return html`<time datetime="${formatInstant(time)}">${formatInstant(time).replace('T', ' ')}</time>`;
}

export function explanation({ code, message, expected, received, fix }: Partial<Problem>): Html {
  const line = (label: string, text: string | undefined): HtmlContent =>
    text !== undefined && html`<br><span class="soft">${label}</span> ${text}`;
  return html`<code>${code}</code> ${message}${line('Expected', expected)}${line('Received', received)}${line('Fix', fix)}`;
}

export function searchForm(
  action: string,
  label: string,
  value: string,
  hiddenValues: Record<string, string> = {},
): Html {
  return html`<form class="search" role="search" action="${action}">${hiddenFields(hiddenValues)}<label for="q">${label}</label><input id="q" name="q" type="search" value="${value}"><button type="submit">Search</button></form>`;
}

/** Returns a note that a list was cut short, or nothing if all of it is shown. */
export const truncationNote = (shown: number, total: number): HtmlContent =>
  total > shown && html`<p class="soft">These are the first ${shown} of ${total}.</p>`;
