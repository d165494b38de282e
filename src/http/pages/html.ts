import { PLACEHOLDER } from '../../util/texts/texts.js';

/** Markup that is safe to send. Only the `html` tag and `trusted` create it. */
class Html {
  constructor(readonly text: string) {}
}
export type { Html };

/** A value that a template can include. `undefined` and `false` render as nothing, so `condition && html` works. */
export type HtmlContent = Html | string | number | undefined | false | readonly HtmlContent[];

const ESCAPES: Record<string, string> = {
  '&': '&amp;',
  '<': '&lt;',
  '>': '&gt;',
  '"': '&quot;',
  "'": '&#39;',
  // An HTML parser would turn a literal carriage return into a line feed.
  '\r': '&#13;',
};

function render(part: HtmlContent): string {
  if (part === undefined || part === false) return '';
  if (part instanceof Html) return part.text;
  if (typeof part === 'object') return part.map(render).join('');
  return String(part).replace(/[&<>"'\r]/g, (character) => ESCAPES[character] ?? character);
}

/** A template tag that escapes every interpolated value that is not itself Html. Attribute values must be quoted. */
export function html(literals: TemplateStringsArray, ...parts: HtmlContent[]): Html {
  return new Html(literals.reduce((text, literal, index) => text + render(parts[index - 1]) + literal));
}

/**
 * Marks text as safe markup, without escaping it. Use it only for Signet's own markup and the configured stylesheet,
 * and never for text from a request or a peer.
 */
export const trusted = (markup: string): Html => new Html(markup);

/** Joins one of Signet's own scripts or stylesheets into one line. */
export const compact = (source: string): string => source.replace(/\s*\n\s*/g, '');

/** Fills the placeholders of a translated text. The text and the values are escaped, unless a value is itself Html. */
export function fillText(text: string, values: Readonly<Record<string, HtmlContent>>): Html {
  // PLACEHOLDER has a capture group, so the pieces at odd indexes are the placeholders' names.
  return html`${text.split(PLACEHOLDER).map((piece, index) => (index % 2 ? values[piece] : piece))}`;
}
