import { createRequire } from 'node:module';
import type { Element } from '../xml/dom.js';
import { NAMESPACES } from '../xml/namespaces.js';

/** The package's typings leave this out. */
interface XPath {
  parse(expression: string): { select(options: { node: Element; namespaces: Record<string, string> }): Element[] };
}

/** Compiled at its first use from fixed text, never from input. What every entity needs goes by the quicker `elementsAt`. */
function query(expression: string): (node: Element) => Element[] {
  let compiled: ReturnType<XPath['parse']> | undefined;
  return (node) => {
    compiled ??= (createRequire(import.meta.url)('xpath') as XPath).parse(expression);
    return compiled.select({ node, namespaces: NAMESPACES });
  };
}

export const lookalikeCertificatesIn = query('.//*[local-name() = "X509Certificate"]');
