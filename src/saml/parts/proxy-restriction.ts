import { SignetError } from '../../util/errors.js';
import { element, type XmlElement } from '../../xml/build.js';
import { children, type Element, integerAttribute, optionalChild, trimmedText } from '../../xml/dom.js';

/** Limits how often, and to whom, a proxy may issue assertions that are based on this one (SAML core 2.5.1.6). */
export interface ProxyRestriction {
  /** How many more times the assertion can be proxied. 0 forbids proxying, and undefined sets no limit. */
  readonly count?: number;
  /** An empty list allows any audience. */
  readonly audiences: readonly string[];
}

export const audiencesIn = (parent: Element): string[] => children(parent, 'saml:Audience').map(trimmedText);

/** Returns a restriction that allows only what both restrictions allow. */
function stricter(a: ProxyRestriction, b: ProxyRestriction): ProxyRestriction {
  const counts = [a.count, b.count].filter((count) => count !== undefined);
  const count = counts.length > 0 ? Math.min(...counts) : undefined;
  // An empty list allows any audience, so the other list applies unchanged.
  if (a.audiences.length === 0 || b.audiences.length === 0)
    return { count, audiences: [...a.audiences, ...b.audiences] };
  const allowed = new Set(b.audiences);
  const audiences = a.audiences.filter((audience) => allowed.has(audience));
  // An empty list would allow any audience, so a Count of 0 expresses that the two lists have no audience in common.
  return { count: audiences.length > 0 ? count : 0, audiences };
}

/** Combines the restrictions of all of a login's assertions into the strictest one. */
export function readProxyRestriction(conditions: readonly Element[]): ProxyRestriction | undefined {
  const restrictions = conditions
    .flatMap((parent) => optionalChild(parent, 'saml:ProxyRestriction') ?? [])
    .map((node): ProxyRestriction => ({ count: integerAttribute(node, 'Count'), audiences: audiencesIn(node) }));
  return restrictions.length > 0 ? restrictions.reduce(stricter) : undefined;
}

/**
 * Returns the ProxyRestriction for a new assertion that is based on a restricted one. It throws if no such assertion
 * may be issued to `audience`.
 */
export function derivedProxyRestriction({ count, audiences }: ProxyRestriction, audience: string): XmlElement {
  if (count === 0)
    throw new SignetError('PROXY_RESTRICTED', 'The upstream assertion has a ProxyRestriction with Count 0.');
  if (audiences.length > 0 && !audiences.includes(audience)) {
    throw new SignetError('PROXY_RESTRICTED', 'The upstream ProxyRestriction does not list this SP.', {
      expected: audiences.join(' or '),
      received: audience,
    });
  }
  const attributes = { Count: count === undefined ? undefined : String(count - 1) };
  return element(
    'saml:ProxyRestriction',
    attributes,
    audiences.map((name) => element('saml:Audience', {}, name)),
  );
}
