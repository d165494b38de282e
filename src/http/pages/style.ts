import type { Branding } from '../../config/model.js';
import { readableOn, textColorOn } from './colors.js';
import { compact } from './html.js';

/**
 * The backgrounds on which a link has the least contrast, in the light and the dark colour scheme. `brandStyle` adjusts
 * the brand colour until links are readable on these backgrounds.
 */
const LIGHT_PAGE = '#f2f4f7';
const DARK_CARD = '#1b212c';

/**
 * The styles that all pages share. The page that submits an HTTP-POST message automatically has no other built-in
 * styles. That page is sent with every login, so keep these styles small.
 */
export const BASE_STYLE = compact(`
  :root{color-scheme:light dark;--ink:#1b2330;--soft:#566173;--line:#d9dee6;--card:#fff;--page:${LIGHT_PAGE};--accent:#1f4fc4}
  @media(prefers-color-scheme:dark){:root{--ink:#e6eaf0;--soft:#a5afbf;--line:#384152;--card:${DARK_CARD};--page:#11151c;--accent:#9db8ff}}
  *{box-sizing:border-box}
  body{margin:0;padding:min(8vh,4vw) 4vw;background:var(--page);color:var(--ink);font:1rem/1.5 system-ui,sans-serif;overflow-wrap:anywhere}
  main{max-width:42rem;margin:auto;padding:clamp(1rem,4vw,2rem);background:var(--card);border:1px solid var(--line);border-radius:12px}
  h1{margin:0 0 .75rem;font-size:1.5rem;line-height:1.25}
  button,.button{display:inline-block;padding:.65rem 1.25rem;border:0;border-radius:8px;background:var(--button,var(--accent));color:var(--on-button,var(--card));font:inherit;font-weight:600;text-decoration:none;cursor:pointer}
`);

export const PAGE_STYLE = compact(`
  :root{--bad:#b3261e;--good:#17692f;--warn:#8a5a00}
  @media(prefers-color-scheme:dark){:root{--bad:#ff9d94;--good:#7fd696;--warn:#f0c060}}
  main:has(.login){max-width:26rem}
  [hidden]{display:none!important}
  h2{margin:1.75rem 0 .5rem;font-size:1.1rem}
  a{color:var(--accent)}
  :focus-visible{outline:3px solid var(--accent);outline-offset:2px}
  label{display:block;margin:1rem 0 .25rem;font-weight:600}
  input{width:100%;padding:.65rem;border:1px solid var(--soft);border-radius:8px;background:none;color:inherit;font:inherit}
  .login button,.login .button{width:100%;margin-top:1rem;text-align:center}
  .second{background:none;color:var(--accent);box-shadow:inset 0 0 0 1px var(--soft)}
  .login .reveal{width:auto;margin:.25rem 0 0;padding:.25rem 0;background:none;color:var(--accent);font-weight:400;text-decoration:underline}
  .actions{display:flex;flex-wrap:wrap;gap:.75rem;align-items:start;margin:1rem 0}
  .qr{display:block;width:13rem;max-width:100%;margin:1rem auto}
  .codes{display:grid;grid-template-columns:repeat(auto-fill,minmax(12rem,1fr));gap:.4rem;padding:0;list-style:none}
  .items{margin:0;padding:0;list-style:none}
  .items li{display:flex;flex-wrap:wrap;gap:.5rem 1rem;align-items:center;padding:.6rem 0;border-top:1px solid var(--line)}
  .items div{flex:1 1 14rem}
  .items button,.items .button{padding:.4rem .9rem}
  code{font:.9em ui-monospace,monospace}
  dl{display:grid;grid-template-columns:minmax(7rem,1fr) 3fr;margin:0}
  dt,dd{margin:0;padding:.45rem .75rem .45rem 0;border-top:1px solid var(--line)}
  dt,.soft{color:var(--soft)}
  dd ul{margin:0;padding:0;list-style:none}
  @media(max-width:30rem){dl{display:block}dt{padding-bottom:0}dd{padding-top:0;border:0}}
  .alert{padding:.65rem .9rem;border-left:4px solid var(--bad);background:var(--page)}
  .logo{width:2rem;height:2rem;margin-right:.6rem;object-fit:contain;vertical-align:middle}
  .find{display:flex;gap:.5rem}
  .find input{min-width:0}
  .find button{white-space:nowrap}
  .choices{padding:0;list-style:none}
  .choices a{display:block;margin:.5rem 0;padding:.75rem 1rem;border:1px solid var(--line);border-radius:8px}
`);

export const CONSOLE_STYLE = compact(`
  body{padding:1.5rem 2vw;font-size:.92rem}
  main{max-width:78rem}
  nav a{margin-right:1.25rem}
  .scroll{overflow-x:auto}
  table{width:100%;min-width:44rem;border-collapse:collapse}
  th,td{padding:.4rem .75rem .4rem 0;border-top:1px solid var(--line);text-align:left;vertical-align:top}
  th{color:var(--soft);font-weight:600;border:0;white-space:nowrap}
  time,.word,td code{white-space:nowrap}
  .word{font-weight:600}
  .bad{color:var(--bad)}.good{color:var(--good)}.warn{color:var(--warn)}
  .search{display:flex;flex-wrap:wrap;gap:.5rem;align-items:center;margin-bottom:.75rem}
  .search label{margin:0;white-space:nowrap}
  .search input{flex:1 1 9rem;width:auto;min-width:0;max-width:22rem;padding:.4rem .6rem}
  .search button{padding:.4rem 1rem;white-space:nowrap}
  svg{width:15rem;max-width:100%;height:.8rem}
  svg .track{fill:var(--line)}svg .bar{fill:currentColor}
  .copy{display:flex;gap:.75rem;align-items:start}
  .copy pre{flex:1;min-width:0;max-height:6rem;margin:0;overflow:auto;white-space:pre-wrap;font:.9em/1.6 ui-monospace,monospace}
  .copy button{padding:.15rem .75rem;white-space:nowrap}
  summary{padding:.3rem 0;cursor:pointer}
  details dl{margin:0 0 1rem 1rem;grid-template-columns:minmax(7rem,1fr) 2fr}
  @media(max-width:50rem){
    table,tbody,tr,td{display:block;min-width:0}
    thead,td:empty{display:none}
    tr{padding:.5rem 0;border-top:1px solid var(--line)}
    td{padding:.15rem 0;border:0}
    td::before{content:attr(data-label) ": ";color:var(--soft)}
    time,.word,td code{white-space:normal}
  }
`);

const HEADER_STYLE = compact(`
  header{display:flex;gap:.75rem;align-items:center;justify-content:center;margin-bottom:1.25rem;font-size:1.2rem;font-weight:600}
  header img{max-width:60%;height:3rem;object-fit:contain}
`);

/**
 * Returns the CSS for the configured branding. It is placed after the built-in styles, so that it overrides them. The
 * configured `stylesheet` comes last, for the same reason.
 */
export function brandStyle({ name, logo, color, stylesheet = '' }: Branding): string {
  const colors = color
    ? `:root{--button:${color};--on-button:${textColorOn(color)};--accent:${readableOn(LIGHT_PAGE, color)}}` +
      `@media(prefers-color-scheme:dark){:root{--accent:${readableOn(DARK_CARD, color)}}}`
    : '';
  return (name || logo ? HEADER_STYLE : '') + colors + stylesheet;
}
