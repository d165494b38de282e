import { readNameId } from '../../saml/parts/name-id.js';
import { canonicalContent } from '../../security/signing/canonicalize.js';
import { children, type Element, isNamed, textOf, trimmedAttribute, trimXml } from '../../xml/dom.js';

/** True if the AttributeValue contains nothing but this child element and white space. */
function holdsOnly(value: Element, child: Element): boolean {
  return children(value).length === 1 && trimXml(textOf(value)) === trimXml(textOf(child));
}

export function holdsEncryptedId(value: Element): boolean {
  const [child] = children(value);
  return child !== undefined && isNamed(child, 'saml:EncryptedID') && holdsOnly(value, child);
}

/** Converts an AttributeValue to a string. */
export function readValue(value: Element): string {
  const [child] = children(value);
  if (!child) {
    // SAML 1 put the part after "@" in a Scope XML attribute, and some IdPs still do.
    const text = textOf(value);
    const scope = trimmedAttribute(value, 'Scope');
    return scope && trimXml(text) && !text.includes('@') ? `${trimXml(text)}@${scope}` : text;
  }
  const isPlainNameId = isNamed(child, 'saml:NameID') && children(child).length === 0;
  if (isPlainNameId && holdsOnly(value, child)) return readNameId(child).value;
  // Structured content is returned as XML. Joining its text could produce a different, meaningful value: for example,
  // <a>ad</a><b>min</b> would become the group name "admin".
  return trimXml(canonicalContent(value));
}
