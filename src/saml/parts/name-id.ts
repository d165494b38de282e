import { SignetError } from '../../util/errors.js';
import { element, type XmlElement } from '../../xml/build.js';
import { attribute, children, type Element, textOf, trimXml } from '../../xml/dom.js';

export const NAME_ID_FORMATS = {
  unspecified: 'urn:oasis:names:tc:SAML:1.1:nameid-format:unspecified',
  emailAddress: 'urn:oasis:names:tc:SAML:1.1:nameid-format:emailAddress',
  persistent: 'urn:oasis:names:tc:SAML:2.0:nameid-format:persistent',
  transient: 'urn:oasis:names:tc:SAML:2.0:nameid-format:transient',
} as const;

/** The value that an admin configures in place of a NameID format, so that assertions are issued without a NameID. */
export const NO_NAME_ID = 'none';

/** A NameID, exactly as it was received, because AD FS refuses a logout whose NameID differs in any part. */
export interface NameId {
  readonly value: string;
  readonly format?: string;
  readonly nameQualifier?: string;
  readonly spNameQualifier?: string;
  readonly spProvidedId?: string;
}

/**
 * True if the format is absent or `unspecified`. Only the end of the URI is compared, because some peers write 2.0 in
 * it where the standard has 1.1.
 */
export const isUnspecified = (format: string | undefined): boolean =>
  !format || format.endsWith(':nameid-format:unspecified');

/** True for the persistent and transient formats, whose values are pseudonyms rather than user names. */
export const isOpaque = (format: string | undefined): boolean =>
  format === NAME_ID_FORMATS.persistent || format === NAME_ID_FORMATS.transient;

/** `trimValue` is the peer's `trimValues`. Logins and LogoutRequests are trimmed alike, so that they still match. */
export function readNameId(node: Element, trimValue = false): NameId {
  // Child elements are rejected, because joining their text could produce another user's name: <a>ad</a>min would be
  // read as "admin".
  if (children(node).length > 0)
    throw new SignetError('MESSAGE_INVALID', 'The NameID holds an element, where only text may be.');
  return {
    value: trimValue ? trimXml(textOf(node)) : textOf(node),
    format: attribute(node, 'Format'),
    nameQualifier: attribute(node, 'NameQualifier'),
    spNameQualifier: attribute(node, 'SPNameQualifier'),
    spProvidedId: attribute(node, 'SPProvidedID'),
  };
}

export function nameIdElement({ value, format, nameQualifier, spNameQualifier, spProvidedId }: NameId): XmlElement {
  const attributes = {
    Format: format,
    NameQualifier: nameQualifier,
    SPNameQualifier: spNameQualifier,
    SPProvidedID: spProvidedId,
  };
  return element('saml:NameID', attributes, value);
}

/**
 * Compares two NameIDs. The format and qualifiers count only if both have them, because peers drop or add them when
 * they echo a NameID.
 */
export function sameNameId(a: NameId, b: NameId): boolean {
  const agree = (x?: string, y?: string): boolean => !x || !y || x === y;
  const sameFormat = isUnspecified(a.format) || isUnspecified(b.format) || a.format === b.format;
  return (
    a.value === b.value &&
    sameFormat &&
    agree(a.nameQualifier, b.nameQualifier) &&
    agree(a.spNameQualifier, b.spNameQualifier)
  );
}

/** This format names a SAML entity rather than a user, so it is not in `NAME_ID_FORMATS`. */
export const ENTITY_FORMAT = 'urn:oasis:names:tc:SAML:2.0:nameid-format:entity';
