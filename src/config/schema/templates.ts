import { z } from 'zod';
import { ENTITY_ATTRIBUTES } from '../../federation/metadata/entity-attributes.js';
import type { AttributeRule, Template } from '../../federation/peers/template.js';
import { SCHEMES } from '../../idp/existing-ids/schemes.js';
import { NAME_ID_FORMATS, NO_NAME_ID } from '../../saml/parts/name-id.js';
import { namesOf } from '../../security/algorithms.js';
import { collectAttributes } from '../../util/attributes.js';
import { problem } from '../../util/errors.js';
import { memoize } from '../../util/memoize.js';
import {
  file,
  flag,
  header,
  name,
  object,
  requiredValues,
  seconds,
  secret,
  webUrl,
  xmlText,
} from '../../util/schema.js';
import { ATTRIBUTE_FORMATS, defaultNameFormat, friendlyNameOf, standardUriOf } from '../../util/standard-attributes.js';
import { VALUE_TYPES } from '../../xml/value-types.js';
import { atMostOneOf, valuesExpression } from './rules.js';

/** Accepts a short name from the table or any URI, and resolves it to the URI. */
function uriOr(table: Record<string, string>): z.ZodType<string, string> {
  const error = `${Object.keys(table)
    .map((shortName) => `"${shortName}"`)
    .join(', ')} or a URI`;
  return z
    .union([z.enum(Object.keys(table)), name.regex(/^[a-z][\w+.-]*:\S+$/i, error)], { error })
    .transform((text) => table[text] ?? text);
}

export const attributeFormat = uriOr(ATTRIBUTE_FORMATS);
export const nameIdFormat = uriOr(NAME_ID_FORMATS);

export const signSamlAssertion = flag('Sign the assertion. A peer’s WantAssertionsSigned="true" signs it too.');

/** The properties with which a NameID or a generated attribute keeps the values that another product issued. */
const existingIds = {
  scheme: z
    .enum(namesOf(SCHEMES))
    .optional()
    .describe('Compute the identifier as this product did, from salt and the value of from or expression.'),
  salt: secret.optional().describe('The salt of the scheme, exactly as the other product had it.'),
  saltEncoding: z
    .enum(['text', 'base64'])
    .optional()
    .describe('With base64, the salt is the bytes that its text encodes. Default: text.'),
  tableFile: file
    .optional()
    .describe(
      'A CSV file of stored identifiers, with the columns sp, user and value. user is matched against the value of from or expression, and a row wins over the computed value.',
    ),
  nameQualifier: flag(
    'With scheme or tableFile, whether the NameID has a NameQualifier. Default: true for an opaque NameID, except with the scheme simplesamlphp.',
  ).optional(),
  spNameQualifier: flag(
    'With scheme or tableFile, whether the NameID has an SPNameQualifier. Default: true for an opaque NameID.',
  ).optional(),
};
export type ExistingIdSettings = z.output<z.ZodObject<typeof existingIds>>;

/**
 * Returns a zod check that refuses any of those properties that would have no effect. `obstacleIn` returns the reason
 * why the object cannot have a scheme or a table, if there is one.
 */
function existingIdsCheck<Value extends ExistingIdSettings>(
  obstacleIn: (value: Value, property: 'scheme' | 'tableFile') => string | false | undefined,
): z.core.CheckFn<Value> {
  return ({ value, issues }) => {
    const report = (property: keyof ExistingIdSettings, detail: string, fix: string): void => {
      const params = { problem: problem('CONFIG_INVALID_VALUE', `${property} ${detail}.`, { fix }) };
      issues.push({ code: 'custom', input: value, path: [property], params });
    };
    for (const property of ['scheme', 'tableFile'] as const) {
      const obstacle = value[property] && obstacleIn(value, property);
      if (obstacle)
        report(property, `cannot be used ${obstacle}`, 'Change one of the two settings. See docs/identifiers.md.');
    }
    if (value.scheme && value.salt === undefined)
      report('salt', 'is required with a scheme', 'Add the salt that the other product used.');
    for (const property of ['salt', 'saltEncoding'] as const)
      if (!value.scheme && value[property] !== undefined)
        report(property, 'has no effect without a scheme', 'Add scheme, or remove this.');
    for (const property of ['nameQualifier', 'spNameQualifier'] as const)
      if (!value.scheme && !value.tableFile && value[property] !== undefined)
        report(property, 'has no effect without a scheme or a tableFile', 'Remove it.');
  };
}

/** Drops the properties that config/templates/load.ts turns into `existing`, so that no template holds a salt. */
const withoutExistingIds = <Value extends object>(value: Value): Value =>
  Object.fromEntries(Object.entries(value).filter(([property]) => !(property in existingIds))) as Value;

const attribute = object({
  name: name
    .optional()
    .describe(
      'The attribute’s name in the assertion. It is required unless generate is set, which implies the standard name.',
    ),
  generate: z
    .enum(['subject-id', 'pairwise-id', 'eduPersonTargetedID'])
    .optional()
    .describe(
      'Generate this opaque identifier as the value, using persistentIdSecret or a scheme. If from or expression is set, the identifier is derived from its value.',
    ),
  from: name.optional().describe('The user attribute that gives the values. Default: the one with the same name.'),
  value: z
    .union([xmlText, z.array(xmlText)], { error: 'a string or a list of strings' })
    .optional()
    .describe('Fixed values, in place of from.'),
  expression: valuesExpression.optional().describe('A CEL expression that gives the values, instead of from.'),
  ...existingIds,
  fromImmutableId: z
    .literal(false)
    .optional()
    .describe('With scheme or tableFile, set it to false to say that names are never reused. That ends the warning.'),
  type: z
    .enum(namesOf(VALUE_TYPES))
    .optional()
    .describe(
      'The XML Schema type. Each value is checked against it, and is sent with it as xsi:type. With string, a generated eduPersonTargetedID is text instead of a NameID.',
    ),
  nameFormat: attributeFormat
    .optional()
    .describe('The attribute’s NameFormat. Default: uri for a name that is a URI, and otherwise basic.'),
  friendlyName: name.optional().describe('The attribute’s FriendlyName.'),
  mandatory: flag('Refuse the login of a user who has no value for this attribute.').default(false),
  encrypt: flag('Send the attribute as an EncryptedAttribute.').default(false),
})
  .check(atMostOneOf('from', 'value', 'expression'), atMostOneOf('generate', 'value'))
  .check(existingIdsCheck(({ generate }) => !generate && 'without generate'))
  .refine(({ generate, type }) => !generate || !type || (generate === 'eduPersonTargetedID' && type === 'string'), {
    error: 'either generate or type, not both',
    path: ['type'],
  })
  .refine(({ name, generate }) => name ?? generate, { error: 'a string', path: ['name'] })
  .refine(({ type, value = [] }) => !type || [value].flat().every(VALUE_TYPES[type]), {
    error: 'a value of the attribute’s type',
    path: ['value'],
  });

/**
 * Returns the rule with the attribute name that is sent in assertions. A standard short name, such as mail, becomes its
 * URI if `standardNames` is on or the name is implied by `generate`. The user's attribute still has the short name, so
 * `from` is set to that name unless the rule gets its values in another way.
 */
function withOutgoingName(rule: z.output<typeof attribute>, standardNames: boolean): AttributeRule {
  // The schema requires `name` or `generate`, so the empty string is never used.
  const { generate, from, value, expression, name: configuredName = generate ?? '' } = rule;
  const name = standardNames || rule.name === undefined ? standardUriOf(configuredName) : configuredName;
  const isRenamed = name !== configuredName;
  return {
    ...withoutExistingIds(rule),
    name,
    from: from ?? (isRenamed && (generate ?? value ?? expression) === undefined ? configuredName : undefined),
    friendlyName: rule.friendlyName ?? (isRenamed || standardNames ? friendlyNameOf(name) : undefined),
    nameFormat: rule.nameFormat ?? defaultNameFormat(name),
  };
}

export const templateSchema = object({
  ...header,
  signSamlAssertion: signSamlAssertion.default(true),
  entityIds: z
    .array(name)
    .default([])
    .describe(
      'The SPs that get this template. An SP gets the first listed template that names it, or else the first that names no SP.',
    ),
  entityCategories: z
    .array(name)
    .default([])
    .describe(
      'The SPs in any of these entity categories also get this template. A category counts only if it comes from a file or from signed metadata.',
    ),
  entityAttributes: requiredValues
    .default({})
    .describe(
      'Like entityCategories, for other entity attributes. It maps each attribute name to the values that select an SP.',
    ),
  assertionConsumerServiceUrls: z
    .array(webUrl)
    .default([])
    .describe(
      'The SPs that own one of these ACS URLs also get this template. Prefer entityIds, because no other SP can claim an entity ID.',
    ),
  lifetimeSeconds: seconds.default(300).describe('How long the assertion may be used.'),
  sessionLifetimeSeconds: seconds
    .optional()
    .describe(
      'How long after the assertion the SP’s session ends, as SessionNotOnOrAfter. It never outlasts the IdP’s session, which is the default.',
    ),
  nameId: object({
    format: uriOr({ ...NAME_ID_FORMATS, none: NO_NAME_ID })
      .prefault('unspecified')
      .describe(
        'The NameID format. A persistent NameID is opaque, and differs for each SP. With "none", the Subject has no NameID.',
      ),
    from: name
      .optional()
      .describe(
        'The user attribute that gives the value, or from which a persistent NameID is derived. Default: the user name, or for emailAddress the attribute mail or email.',
      ),
    expression: valuesExpression
      .optional()
      .describe('A CEL expression, instead of from. Only its first value is used.'),
    fromImmutableId: flag(
      'Derive an opaque persistent NameID from the user’s immutable ID, so that it survives a rename and never passes to a later user with the same name. Changing this changes every NameID. Default: false.',
    ).optional(),
    pairwise: flag('Set it to false to send the value itself as a persistent NameID, as Microsoft 365 needs.').default(
      true,
    ),
    ...existingIds,
  })
    .check(atMostOneOf('from', 'expression'))
    .check(
      existingIdsCheck(({ format, pairwise, fromImmutableId }, property) => {
        if (format === NAME_ID_FORMATS.transient || format === NO_NAME_ID) return 'with the format transient or none';
        if (fromImmutableId) return 'with fromImmutableId, because the other product’s value came from an attribute';
        return property === 'scheme' && !pairwise && 'with pairwise: false';
      }),
    )
    .refine(
      ({ fromImmutableId, format, pairwise, from, expression }) =>
        !fromImmutableId || (format === NAME_ID_FORMATS.persistent && pairwise && !from && !expression),
      {
        error: 'false, unless the format is persistent and there is no from, expression or pairwise: false',
        path: ['fromImmutableId'],
      },
    )
    .prefault({})
    .describe('The NameID that identifies the user.'),
  attributes: z.array(attribute).default([]).describe('The attributes to release. No other attribute is sent.'),
  standardNames: flag(
    'Send the attributes of eduPerson, SCHAC and LDAP’s person schemas, such as mail, under their urn:oid names.',
  ).default(false),
  onlyRequestedAttributes: z
    .union([z.boolean(), z.literal('required')], { error: 'true, false or "required"' })
    .default(false)
    .describe(
      'Release only what the SP’s AttributeConsumingService asks for, or with "required" only what it marks isRequired.',
    ),
  askConsent: flag('Show the user what will be sent, and remember the answer until a value changes.').default(false),
}).describe('What an IdP puts into an assertion, and for which SPs.');

/**
 * Converts a validated template to the form that the IdP uses, without its salts and tables. An entity category is an
 * entity attribute, so the two settings are merged.
 */
export const templateFrom = memoize((value: z.output<typeof templateSchema>): Template => {
  const { attributes, standardNames, entityCategories, entityAttributes } = value;
  const categories = entityCategories.length > 0 ? [[ENTITY_ATTRIBUTES.category, entityCategories] as const] : [];
  return {
    ...value,
    nameId: withoutExistingIds(value.nameId),
    attributes: attributes.map((rule) => withOutgoingName(rule, standardNames)),
    entityAttributes: collectAttributes([...categories, ...Object.entries(entityAttributes)]),
  };
});
