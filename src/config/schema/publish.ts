import { z } from 'zod';
import type { RequestedAttribute } from '../../federation/metadata/requested-attribute-type.js';
import { attributeSetsOf, CONTACT_TYPES, type Localised } from '../../saml/federation-metadata/extensions.js';
import { problem } from '../../util/errors.js';
import { dictionary, flag, name, object, webUrl } from '../../util/schema.js';
import { ATTRIBUTE_FORMATS, defaultNameFormat, friendlyNameOf, standardUriOf } from '../../util/standard-attributes.js';
import { extensionXml, serviceIndex } from './national-eid.js';
import { attributeFormat } from './templates.js';

const LANGUAGE = /^[a-z]{2,3}(-[a-z\d]{1,8})*$/i;
/** CIE's rules want a ServiceName whose xml:lang is empty. */
const LANGUAGE_OR_NONE = new RegExp(`^$|${LANGUAGE.source}`, 'i');

/** Returns a schema that accepts either one text, which counts as English, or a text for each language. */
const localised = (text: z.ZodString, language = LANGUAGE): z.ZodType<Localised, string | Record<string, string>> =>
  z
    .union([text, z.record(z.string().regex(language), text)], {
      error: 'a string, or one for each language, such as {"en": "...", "de": "..."}',
    })
    .refine((input) => Object.keys(input).length > 0, 'a text in at least one language')
    .meta({ title: 'text, or text by language' })
    .transform((input) => (typeof input === 'string' ? { en: input } : input));

const contact = object({
  type: z
    .enum(CONTACT_TYPES)
    .describe('The contact type. "security" is published in the form that REFEDS Sirtfi requires.'),
  email: name.regex(/^[^\s@]+@[^\s@]+$/, 'a mail address').describe('The contact’s mail address.'),
  mailto: flag(
    'Whether the published address begins with "mailto:". Default: true, unless any contact’s extensions have elements of SPID or CIE, whose rules forbid it.',
  ).optional(),
  company: name.optional().describe('The contact’s company.'),
  name: name.optional().describe('A person’s given name, or a team’s name.'),
  surname: name.optional().describe('A person’s surname.'),
  telephone: name.optional().describe('The contact’s telephone number.'),
  extensions: extensionXml('md').optional().describe('XML elements to put in the ContactPerson’s Extensions.'),
});

const requestedAttribute = z
  .union(
    [
      name,
      object({
        name: name.describe('The attribute’s name. A standard name, such as mail, is published as its urn:oid.'),
        nameFormat: attributeFormat
          .optional()
          .describe('The attribute’s NameFormat. Default: uri for a name that is a URI, and otherwise basic.'),
        required: flag('Published as isRequired.').optional(),
      }),
    ],
    { error: 'a name, or {"name": ..., "required": true}' },
  )
  .meta({ title: 'name or {"name": ..., "required": true}' })
  .transform((input): RequestedAttribute => {
    const {
      name: configuredName,
      nameFormat,
      required,
    } = typeof input === 'string' ? { name: input, nameFormat: undefined, required: undefined } : input;
    // A standard short name, such as mail, is replaced by its URI, unless the admin chose a NameFormat other than uri.
    const publishedName =
      nameFormat && nameFormat !== ATTRIBUTE_FORMATS.uri ? configuredName : standardUriOf(configuredName);
    return {
      name: publishedName,
      nameFormat: nameFormat ?? defaultNameFormat(publishedName),
      friendlyName: friendlyNameOf(publishedName),
      isRequired: required,
    };
  });

const attributeSet = object({
  index: serviceIndex
    .optional()
    .describe(
      'The index by which a request names the set. Default: its position, from 0, after any requestedAttributes.',
    ),
  name: localised(name, LANGUAGE_OR_NONE).optional().describe('The ServiceName. Default: displayName.'),
  description: localised(name).optional().describe('The ServiceDescription.'),
  attributes: z.array(requestedAttribute).min(1).describe('The attributes, written as in requestedAttributes.'),
});

const pixels = z.int().min(1).max(10_000);

const commonProperties = {
  displayName: localised(name).optional().describe('The name that users see at other sites.'),
  description: localised(name).optional().describe('A description of the service, for users.'),
  informationUrl: localised(webUrl).optional().describe('The URL of a page about the service.'),
  privacyStatementUrl: localised(webUrl).optional().describe('The URL of the privacy statement.'),
  logoUrl: name
    .regex(/^(https?:\/\/|data:image\/)\S+$/, 'an https or data URL')
    .optional()
    .describe('The URL of the logo.'),
  logoWidth: pixels.default(80).describe('The logo’s width in pixels.'),
  logoHeight: pixels.default(60).describe('The logo’s height in pixels.'),
  organization: object({
    name: localised(name).describe('The organisation’s legal name.'),
    displayName: localised(name).optional().describe('The organisation’s name as users see it. Default: name.'),
    url: localised(webUrl).describe('The organisation’s home page.'),
  })
    .optional()
    .describe('The organisation that runs the endpoint.'),
  contacts: z.array(contact).default([]).describe('The contact persons.'),
  entityCategories: z.array(name).default([]).describe('The entity categories that the endpoint belongs to.'),
  entityAttributes: dictionary(z.array(name).min(1))
    .default({})
    .describe('Other entity attributes, such as an assurance certification. It maps each name to its values.'),
  extensions: extensionXml('md').optional().describe('XML elements to add to the EntityDescriptor’s Extensions.'),
};

const description = 'The details that the endpoint’s metadata gives to a federation.';

export const idpPublishSchema = object({
  ...commonProperties,
  scopes: z
    .array(z.string().regex(/^[a-z\d][a-z\d.-]{0,126}$/i, 'a domain such as "example.org"'))
    .default([])
    .describe('The IdP’s domains, published as shibmd:Scope. The first is the scope of subject-id and pairwise-id.'),
  supportedEntityCategories: z
    .array(name)
    .default([])
    .describe('The entity categories of the SPs to which the IdP releases attributes.'),
  errorUrl: webUrl.optional().describe('Where SPs send users for help. Default: Server.branding.supportUrl.'),
}).describe(description);

export const spPublishSchema = object({
  ...commonProperties,
  requestedAttributes: z.array(requestedAttribute).default([]).describe('The attributes that the SP asks for.'),
  attributeSets: z
    .array(attributeSet)
    .default([])
    .describe('Sets of attributes, each published as an AttributeConsumingService. The first is the default.'),
  subjectId: z
    .enum(['subject-id', 'pairwise-id', 'any', 'none'])
    .optional()
    .describe('The subject identifier that the SP needs.'),
})
  .superRefine((publish, context) => {
    const indexes = attributeSetsOf(publish).map(({ index }) => index);
    const repeated = indexes.find((index, position) => indexes.indexOf(index) !== position);
    if (repeated === undefined) return;
    const conflict = problem('CONFIG_CONFLICT', `Two attribute sets have the index ${repeated}.`, {
      fix: 'Give each set an index of its own. requestedAttributes has the index 0.',
    });
    context.addIssue({ code: 'custom', path: ['attributeSets'], params: { problem: conflict } });
  })
  .describe(description);
