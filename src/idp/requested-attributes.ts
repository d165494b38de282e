import { ENTITY_ATTRIBUTES, entityAttribute } from '../federation/metadata/entity-attributes.js';
import type { RequestedAttribute } from '../federation/metadata/model.js';
import type { Peer } from '../federation/peers/peer.js';
import type { AttributeRule, Template } from '../federation/peers/template.js';
import { SignetError } from '../util/errors.js';
import { groupBy } from '../util/group-by.js';
import { standardUriOf } from '../util/standard-attributes.js';

/**
 * Returns the attributes that the AttributeConsumingService with this index requests. If `index` is undefined, the SP's
 * default service is used, which is the first in the parsed metadata.
 */
export function attributesOfService(
  { entityId, metadata }: Peer,
  index: number | undefined,
): readonly RequestedAttribute[] {
  const { attributeServices: services = [] } = metadata;
  const service = index === undefined ? services[0] : services.find((candidate) => candidate.index === index);
  if (service || index === undefined) return service?.attributes ?? [];
  throw new SignetError(
    'ATTRIBUTE_SERVICE_UNKNOWN',
    `The metadata of ${entityId} has no such AttributeConsumingService.`,
    {
      expected: services.map((candidate) => `index ${candidate.index}`).join(' or ') || 'no index',
      // A negative index means that the AuthnRequest's AttributeConsumingServiceIndex was not a valid number.
      received: index < 0 ? 'no whole number' : `index ${index}`,
    },
  );
}

/**
 * Returns every attribute that the SP could request in any login. An AttributeQuery uses this list, because it names no
 * AttributeConsumingService.
 */
export const attributesOfAllServices = ({ metadata }: Peer): RequestedAttribute[] =>
  (metadata.attributeServices ?? []).flatMap(({ attributes }) => attributes);

/**
 * Returns the subject identifier that the SP requests through an entity attribute, if it is among the `offered`
 * attribute names. If the SP accepts both pairwise-id and subject-id, pairwise-id is preferred, because it is more
 * private.
 */
function requestedSubjectId({ metadata }: Peer, offered: readonly string[]): RequestedAttribute[] {
  const [requirement] = entityAttribute(metadata, ENTITY_ATTRIBUTES.subjectId);
  const names = ['pairwise-id', 'subject-id']
    .filter((name) => requirement === name || requirement === 'any')
    .map(standardUriOf);
  const name = names.find((candidate) => offered.includes(candidate));
  return name ? [{ name, isRequired: true }] : [];
}

/**
 * Returns the same name for all three spellings of a standard attribute: its urn:oid, its short name, and its short
 * name with SAML 1's prefix. FriendlyName is never used for matching.
 */
const canonicalName = (name: string): string => standardUriOf(name.replace(/^urn:mace:dir:attribute-def:/, ''));

/**
 * Reduces an assertion template's attribute rules to the attributes that the SP requests, if the template has
 * `onlyRequestedAttributes`. With the value 'required', only attributes that are marked isRequired count. The SP's
 * request can only narrow the release, so it is honoured even if the metadata is not from a trusted source.
 */
export function requestedRules(
  template: Template,
  peer: Peer,
  serviceAttributes: readonly RequestedAttribute[],
): readonly AttributeRule[] {
  const { attributes: rules, onlyRequestedAttributes } = template;
  if (!onlyRequestedAttributes) return rules;
  const requested = [
    ...serviceAttributes,
    ...requestedSubjectId(
      peer,
      rules.map(({ name }) => canonicalName(name)),
    ),
  ];
  const byName = groupBy(
    requested.filter(({ isRequired }) => isRequired || onlyRequestedAttributes !== 'required'),
    ({ name }) => [canonicalName(name)],
  );
  return rules.flatMap((rule) => {
    const requests = byName.get(canonicalName(rule.name));
    if (!requests) return [];
    // The values are restricted only if every request for this attribute lists values.
    return requests.every(({ values }) => values)
      ? { ...rule, onlyValues: requests.flatMap(({ values = [] }) => values) }
      : rule;
  });
}
