import { createRequire } from 'node:module';
import { descendants, type Element } from '../xml/dom.js';
import { NAMESPACES } from '../xml/namespaces.js';

/** The package's typings leave this out. */
interface XPath {
  parse(expression: string): { select(options: { node: Element; namespaces: Record<string, string> }): Element[] };
}

/** The package takes quadratic time in the number of elements. */
const MAX_ELEMENTS = 20;

/** For hints only, since it passes over a large element. Compiled at its first use from fixed text, never from input. */
function query(expression: string): (node: Element) => Element[] {
  let compiled: ReturnType<XPath['parse']> | undefined;
  return (node) => {
    if (descendants(node).length > MAX_ELEMENTS) return [];
    compiled ??= (createRequire(import.meta.url)('xpath') as XPath).parse(expression);
    return compiled.select({ node, namespaces: NAMESPACES });
  };
}

export const findCertificatesInAnyNamespace = query('.//*[local-name() = "X509Certificate"]');
