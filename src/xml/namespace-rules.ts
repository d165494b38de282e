import { SignetError, truncate } from '../util/errors.js';
import { descendants, type Element } from './dom.js';
import { NAMESPACES, XMLNS } from './namespaces.js';

const malformed = (what: string): SignetError =>
  new SignetError('XML_MALFORMED', `The XML is not namespace-well-formed: ${truncate(what, 200)}.`);

function checkDeclaration(name: string, namespace: string): void {
  // A plain `xmlns` gives the empty prefix. Only that default namespace may be declared as empty.
  const prefix = name.slice('xmlns:'.length);
  if (prefix && !namespace) throw malformed(`${name} is empty`);
  if (prefix === 'xmlns' || namespace === XMLNS || (prefix === 'xml') !== (namespace === NAMESPACES.xml))
    throw malformed(`${name}="${namespace}" binds a reserved prefix or namespace`);
}

/**
 * Checks the constraints of Namespaces in XML 1.0 that xmldom does not. xmldom silently keeps only the last of two
 * attributes with the same expanded name, so that error is detected by comparing attribute counts. `attributesInSource`
 * is the count in the text before parsing. This function also removes declarations of the `xml` prefix.
 */
export function checkNamespaces(root: Element, attributesInSource: number): void {
  let attributesInTree = 0;
  for (const node of descendants(root)) {
    const { attributes } = node;
    let declaresXml = false;
    attributesInTree += attributes.length;
    for (let index = 0; index < attributes.length; index++) {
      const declaration = attributes[index];
      if (declaration?.namespaceURI !== XMLNS) continue;
      checkDeclaration(declaration.name, declaration.value);
      declaresXml ||= declaration.value === NAMESPACES.xml;
    }
    // A declaration of the `xml` prefix has no effect. Canonical XML omits it, but xml-crypto would write it.
    if (declaresXml) node.removeAttribute('xmlns:xml');
  }
  if (attributesInTree !== attributesInSource)
    throw malformed('an element has one attribute twice, under two prefixes');
}
