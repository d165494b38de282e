import { createRequire } from 'node:module';
import { descendants, type Element } from '../../xml/dom.js';
import { NAMESPACES } from '../../xml/namespaces.js';

/** The type of the xpath package's `parse` function, which its own typings omit. */
interface XPath {
  parse(expression: string): { select(options: { node: Element; namespaces: Record<string, string> }): Element[] };
}

/** Only small subtrees are searched, because the xpath package takes quadratic time in the number of elements. */
const MAX_ELEMENTS = 20;

/**
 * Returns a function that evaluates the XPath expression. That function finds nothing in a subtree of more than
 * MAX_ELEMENTS elements, so use it only to improve an error message. The expression must be a literal, never input.
 */
function query(expression: string): (node: Element) => Element[] {
  let compiled: ReturnType<XPath['parse']> | undefined;
  return (node) => {
    if (descendants(node).length > MAX_ELEMENTS) return [];
    compiled ??= (createRequire(import.meta.url)('xpath') as XPath).parse(expression);
    return compiled.select({ node, namespaces: NAMESPACES });
  };
}

export const findCertificatesInAnyNamespace = query('.//*[local-name() = "X509Certificate"]');
