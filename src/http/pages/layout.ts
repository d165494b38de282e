import { hash } from 'node:crypto';
import type { Branding } from '../../config/model.js';
import type { PeerDisplay } from '../../federation/peers/peer.js';
import { memoize } from '../../util/memoize.js';
import type { Texts } from '../../util/texts/texts.js';
import { fillText, type Html, html, type HtmlContent, trusted } from './html.js';
import { AUTO_POST_SCRIPT, COPY_SCRIPT, FORM_SCRIPT } from './scripts.js';
import { BASE_STYLE, brandStyle, CONSOLE_STYLE, PAGE_STYLE } from './style.js';

export interface Page {
  readonly title: string;
  readonly body: HtmlContent;
  /**
   * Selects the page's styles, script and Content-Security-Policy (CSP). With `self`, the default, forms can lead only
   * to this origin. `form` adds the script for login forms. `onward` lets a form lead to a peer. `auto-post` does too,
   * and submits the form automatically. The `console` kinds are for the admin console.
   */
  readonly kind?: keyof typeof KINDS;
  /** True if the page shows a logo from a peer's server. The CSP then allows images from any https URL. */
  readonly hasRemoteImages?: boolean;
  /** True if submitting a form on the page can redirect to a peer. The CSP then has no form-action, for any `kind`. */
  readonly leadsOn?: boolean;
}

// `staysHere` adds form-action 'self' to the CSP. A page whose form leads to a peer has no form-action at all. Naming
// the peer would not be enough, because browsers also apply the directive to the redirects that follow a submission,
// and a peer can redirect anywhere. An empty `script` means that the page has none.
const KINDS = {
  self: { style: BASE_STYLE + PAGE_STYLE, staysHere: true, script: '' },
  form: { style: BASE_STYLE + PAGE_STYLE, staysHere: true, script: FORM_SCRIPT },
  onward: { style: BASE_STYLE + PAGE_STYLE, staysHere: false, script: '' },
  'auto-post': { style: BASE_STYLE, staysHere: false, script: AUTO_POST_SCRIPT },
  console: { style: BASE_STYLE + PAGE_STYLE + CONSOLE_STYLE, staysHere: true, script: '' },
  'console-copy': { style: BASE_STYLE + PAGE_STYLE + CONSOLE_STYLE, staysHere: true, script: COPY_SCRIPT },
};

const FORM_ACTION_SELF = "form-action 'self'";

/** The markup around a page's body, and its Content-Security-Policy. Both depend only on the kind and the branding. */
interface PageShell {
  readonly head: Html;
  readonly header: HtmlContent;
  readonly tail: HtmlContent;
  readonly policy: string;
}

const hashOf = (source: string): string => `'sha256-${hash('sha256', source, 'base64')}'`;

function shellOf({ style: baseStyle, staysHere, script }: (typeof KINDS)['self'], branding: Branding): PageShell {
  const style = baseStyle + brandStyle(branding);
  const { name, logo, stylesheet } = branding;
  const directives = [
    `default-src 'none'; style-src ${hashOf(style)}; img-src data:; base-uri 'none'; frame-ancestors 'none'`,
    stylesheet && 'font-src data:',
    staysHere && FORM_ACTION_SELF,
    script && `script-src ${hashOf(script)}`,
  ];
  return {
    head: trusted(`<style>${style}</style>`),
    header: (name ?? logo) && html`<header>${logo && html`<img src="${logo}" alt="">`}${name}</header>`,
    // The form script is a module, so that its variables do not become globals.
    tail: script && trusted(`<script${script === FORM_SCRIPT ? ' type="module"' : ''}>${script}</script>`),
    policy: directives.filter(Boolean).join('; '),
  };
}

const shellsOf = memoize(
  (branding: Branding) =>
    Object.fromEntries(Object.entries(KINDS).map(([kind, parts]) => [kind, shellOf(parts, branding)])) as Record<
      keyof typeof KINDS,
      PageShell
    >,
);

export function renderPage(
  { title, body, kind = 'self', hasRemoteImages, leadsOn }: Page,
  branding: Branding,
  language: string,
): { text: string; policy: string } {
  const { head, header, tail, policy: basePolicy } = shellsOf(branding)[kind];
  const policy = leadsOn ? basePolicy.replace(`; ${FORM_ACTION_SELF}`, '') : basePolicy;
  const { text } = html`<!doctype html>
<html lang="${language}"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>${title} &middot; ${branding.name ?? 'Signet'}</title>${head}</head>
<body>${header}<main><h1>${title}</h1>${body}</main>${tail}</body></html>
`;
  return { text, policy: hasRemoteImages ? policy.replace('img-src data:', '$& https:') : policy };
}

export function hiddenFields(fields: Readonly<Record<string, string | undefined>>): HtmlContent {
  return Object.entries(fields).map(
    ([name, value]) => value !== undefined && html`<input type="hidden" name="${name}" value="${value}">`,
  );
}

/** Renders pairs of a label and a value. A pair without a value is omitted. */
export function definitionList(pairs: readonly (readonly [HtmlContent, HtmlContent])[]): Html {
  return html`<dl>${pairs.map(([label, value]) => value !== undefined && value !== false && html`<dt>${label}</dt><dd>${value}</dd>`)}</dl>`;
}

/**
 * Renders a peer's logo. It can be on the peer's server, which should not learn the page's origin, so no referrer is
 * sent.
 */
export const logoImage = ({ logo }: PeerDisplay): HtmlContent =>
  logo && html`<img class="logo" src="${logo}" alt="" loading="lazy" referrerpolicy="no-referrer">`;

export const hasRemoteLogo = (displays: readonly (PeerDisplay | undefined)[]): boolean =>
  displays.some((display) => display?.logo?.startsWith('https:'));

export const linkList = (links: readonly (PeerDisplay & { url: string })[]): Html =>
  html`<ul class="choices">${links.map((link) => html`<li><a href="${link.url}">${logoImage(link)}${link.name}</a></li>`)}</ul>`;

export const valueList = (values: readonly string[]): Html =>
  html`<ul>${values.map((value) => html`<li>${value}</li>`)}</ul>`;

/** Renders a link that looks like a button. `emphasis` selects the primary or the secondary style. */
export const button = (url: string, label: HtmlContent, emphasis: 'first' | 'second' = 'first'): Html =>
  html`<a class="button${emphasis === 'second' && ' second'}" href="${url}">${label}</a>`;

export const loggedInAs = (texts: Texts, user: string): Html =>
  html`<p>${fillText(texts.of('home.loggedInAs'), { user: html`<strong>${user}</strong>` })}</p>`;
