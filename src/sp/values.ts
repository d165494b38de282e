import { readNameId } from '../saml/parts/name-id.js';
import { children, type Element, isNamed, textOf, trimmedAttribute, trimXml } from '../xml/dom.js';
import { canonicalContent } from '../xmlsec/canonicalize.js';

function holdsOnly(value: Element, child: Element): boolean {
  return children(value).length === 1 && trimXml(textOf(value)) === trimXml(textOf(child));
}

export function holdsEncryptedId(value: Element): boolean {
  const [child] = children(value);
  return child !== undefined && isNamed(child, 'saml:EncryptedID') && holdsOnly(value, child);
}

/** An AttributeValue as one string. */
export function readValue(value: Element): string {
  const [child] = children(value);
  if (!child) {
    // SAML 1 kept a scope apart from its value, and some IdPs still do.
    const [text, scope] = [textOf(value), trimmedAttribute(value, 'Scope')];
    return scope && trimXml(text) && !text.includes('@') ? `${trimXml(text)}@${scope}` : text;
  }
  const isPlainNameId = isNamed(child, 'saml:NameID') && children(child).length === 0;
  if (isPlainNameId && holdsOnly(value, child)) return readNameId(child).value;
  // The text of its parts, run together, could be another group’s name.
  return trimXml(canonicalContent(value));
}
