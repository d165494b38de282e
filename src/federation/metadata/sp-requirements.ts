import { SignetError } from '../../util/errors.js';
import type { Limits } from '../../util/limits.js';
import { children, type Element, isNamed, trimmedAttribute, trimmedText } from '../../xml/dom.js';
import { ParsedOutline } from '../../xml/large-document/parsed-outline.js';
import { splitIntoEntities } from './load.js';
import type { RequestedAttribute } from './model.js';
import { catchLimitError } from './read.js';
import { readAttributeServices } from './services.js';

/**
 * What an SP's metadata asks for in a login. The command `peer add` uses it to write an assertion template, which
 * configures the NameID and attributes that the SP gets.
 */
export interface SpRequirements {
  readonly nameIdFormats: readonly string[];
  readonly attributes: readonly RequestedAttribute[];
  /**
   * True if the SP has a key with use="encryption". A key with no `use` does not count, although SAML allows encrypting
   * to it, because SPs that cannot decrypt often list such a key.
   */
  readonly wantsEncryption: boolean;
}

/** Finds the EntityDescriptor with this entity ID, which is either a member of an aggregate or the root element. */
async function findEntity(source: Buffer, entityId: string, limits: Limits): Promise<Element | undefined> {
  // Each fragment is one member of an aggregate, and the outline is the rest of the document. A member that exceeds a
  // parser limit is skipped.
  const { bytes, outline, fragments } = await splitIntoEntities(source);
  const parsedOutline = new ParsedOutline(outline, limits);
  const isWanted = (node: Element): boolean =>
    isNamed(node, 'md:EntityDescriptor') && trimmedAttribute(node, 'entityID') === entityId;
  for (const { start, end, linesBefore } of fragments) {
    const fragment = catchLimitError(() =>
      parsedOutline.parse(bytes.subarray(start, end), parsedOutline.nextParent(), { linesBefore }),
    );
    if (!(fragment instanceof SignetError) && isWanted(fragment.element)) return fragment.element;
  }
  return [parsedOutline.root].find(isWanted);
}

export async function readSpRequirements(bytes: Buffer, entityId: string, limits: Limits): Promise<SpRequirements> {
  const entity = await findEntity(bytes, entityId, limits);
  const roles = entity ? children(entity, 'md:SPSSODescriptor') : [];
  return {
    nameIdFormats: roles.flatMap((role) => children(role, 'md:NameIDFormat')).map(trimmedText),
    // `readAttributeServices` returns the default AttributeConsumingService first.
    attributes: roles.flatMap(readAttributeServices)[0]?.attributes ?? [],
    wantsEncryption: roles
      .flatMap((role) => children(role, 'md:KeyDescriptor'))
      .some((node) => trimmedAttribute(node, 'use') === 'encryption'),
  };
}
