import { z } from 'zod';
import type { RequestedAttribute } from '../../federation/metadata/model.js';
import { CONTACT_TYPES, type Localised } from '../../saml/federation-metadata/extensions.js';
import { dictionary, flag, name, object, webUrl } from '../../util/schema.js';
import { ATTRIBUTE_FORMATS, defaultNameFormat, friendlyNameOf, standardUriOf } from '../../util/standard-attributes.js';
import { attributeFormat } from './templates.js';

/** Either one text, which counts as English, or a text for each language. */
const localised = (text: z.ZodString): z.ZodType<Localised, string | Record<string, string>> =>
  z
    .union([text, z.record(z.string().regex(/^[a-z]{2,3}(-[a-z\d]{1,8})*$/i), text)], {
      error: 'a string, or one for each language, such as {"en": "...", "de": "..."}',
    })
    .refine((given) => Object.keys(given).length > 0, 'a text in at least one language')
    .meta({ title: 'text, or text by language' })
    .transform((given) => (typeof given === 'string' ? { en: given } : given));

const contact = object({
  type: z
    .enum(CONTACT_TYPES)
    .describe('The contact type. "security" is published in the form that REFEDS Sirtfi requires.'),
  email: name.regex(/^[^\s@]+@[^\s@]+$/, 'a mail address').describe('Its address.'),
  name: name.optional().describe('A person’s given name, or a team’s name.'),
  surname: name.optional().describe('A person’s surname.'),
  telephone: name.optional().describe('Its telephone number.'),
});

const requestedAttribute = z
  .union(
    [
      name,
      object({
        name: name.describe('Its name. A standard one, such as mail, is published as its urn:oid.'),
        nameFormat: attributeFormat.optional().describe('Default: uri for a name that is a URI, and otherwise basic.'),
        required: flag('Published as isRequired.').optional(),
      }),
    ],
    { error: 'a name, or {"name": ..., "required": true}' },
  )
  .meta({ title: 'name or {"name": ..., "required": true}' })
  .transform((given): RequestedAttribute => {
    const {
      name: short,
      nameFormat,
      required,
    } = typeof given === 'string' ? { name: given, nameFormat: undefined, required: undefined } : given;
    const full = nameFormat && nameFormat !== ATTRIBUTE_FORMATS.uri ? short : standardUriOf(short);
    return {
      name: full,
      nameFormat: nameFormat ?? defaultNameFormat(full),
      friendlyName: friendlyNameOf(full),
      isRequired: required,
    };
  });

const pixels = z.int().min(1).max(10_000);

const commonProperties = {
  displayName: localised(name).optional().describe('The name that users see at other sites.'),
  description: localised(name).optional().describe('What it is for.'),
  informationUrl: localised(webUrl).optional().describe('A page about it.'),
  privacyStatementUrl: localised(webUrl).optional().describe('Its privacy statement.'),
  logoUrl: name
    .regex(/^(https?:\/\/|data:image\/)\S+$/, 'an https or data URL')
    .optional()
    .describe('Its logo.'),
  logoWidth: pixels.default(80).describe('In pixels.'),
  logoHeight: pixels.default(60).describe('In pixels.'),
  organization: object({
    name: localised(name).describe('Its legal name.'),
    displayName: localised(name).optional().describe('Default: name.'),
    url: localised(webUrl).describe('Its home page.'),
  })
    .optional()
    .describe('Who runs it.'),
  contacts: z.array(contact).default([]).describe('Whom to write to.'),
  entityCategories: z.array(name).default([]).describe('The entity categories that it is in.'),
  entityAttributes: dictionary(z.array(name).min(1))
    .default({})
    .describe('Other entity attributes, such as an assurance certification: name to values.'),
};

const description = 'What its metadata tells a federation about it.';

export const idpPublishSchema = object({
  ...commonProperties,
  scopes: z
    .array(z.string().regex(/^[a-z\d][a-z\d.-]{0,126}$/i, 'a domain such as "example.org"'))
    .default([])
    .describe('Its domains, as shibmd:Scope. The first is the scope of subject-id and pairwise-id.'),
  supportedEntityCategories: z
    .array(name)
    .default([])
    .describe('The categories of SPs to which it releases attributes.'),
  errorUrl: webUrl.optional().describe('Where SPs send users for help. Default: Server.branding.supportUrl.'),
}).describe(description);

export const spPublishSchema = object({
  ...commonProperties,
  requestedAttributes: z.array(requestedAttribute).default([]).describe('The attributes that it asks for.'),
  subjectId: z
    .enum(['subject-id', 'pairwise-id', 'any', 'none'])
    .optional()
    .describe('The subject identifier that it needs.'),
}).describe(description);
