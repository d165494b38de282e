import { type Attributes, collectAttributes, valuesOf } from '../../util/attributes.js';
import { attribute, children, type Element, elementsAt, trimmedText } from '../../xml/dom.js';
import type { RoleMetadata } from './model.js';

export const ENTITY_ATTRIBUTES = {
  category: 'http://macedir.org/entity-category',
  categorySupport: 'http://macedir.org/entity-category-support',
  subjectId: 'urn:oasis:names:tc:SAML:profiles:subject-id:req',
} as const;

export const HIDE_FROM_DISCOVERY = 'http://refeds.org/category/hide-from-discovery';

/**
 * Reads the element's mdattr:EntityAttributes and adds them to those inherited from its enclosing EntitiesDescriptors.
 * The extension may also contain a saml:Assertion, which is ignored because its issuer would have to be verified.
 */
export function readEntityAttributes(node: Element, inherited: Attributes | undefined): Attributes | undefined {
  const ownAttributes = elementsAt(node, 'md:Extensions', 'mdattr:EntityAttributes', 'saml:Attribute').map(
    (element) => [attribute(element, 'Name') ?? '', children(element, 'saml:AttributeValue').map(trimmedText)] as const,
  );
  return ownAttributes.length > 0
    ? collectAttributes([...Object.entries(inherited ?? {}), ...ownAttributes])
    : inherited;
}

export const entityAttribute = ({ entityAttributes = {} }: RoleMetadata, name: string): readonly string[] =>
  valuesOf(entityAttributes, name);
