import { z } from 'zod';
import { COMPARISONS } from '../../saml/parts/authn-context.js';
import { type ExtensionXml, parseExtensions } from '../../saml/parts/extensions.js';
import { ENTITY_FORMAT } from '../../saml/parts/name-id.js';
import { problem, signetErrorOrRethrow } from '../../util/errors.js';
import { file, flag, name, object } from '../../util/schema.js';
import { nameIdFormat } from './templates.js';

/** The schema for the content of an Extensions element, which is given as XML text. */
export const extensionXml = (container: 'md' | 'samlp'): z.ZodType<ExtensionXml, string> =>
  z.string().transform((text, context) => {
    try {
      return parseExtensions(text, container);
    } catch (thrown) {
      const { code, message, fix } = signetErrorOrRethrow(thrown).problem;
      const syntaxFix = 'Write well-formed XML elements that declare each prefix, with no XML declaration or DOCTYPE.';
      const params = {
        problem: problem('CONFIG_INVALID_VALUE', message, { fix: code === 'CONFIG_INVALID_VALUE' ? fix : syntaxFix }),
      };
      context.addIssue({ code: 'custom', message, params });
      return z.NEVER;
    }
  });

/** An index in metadata is an xs:unsignedShort. */
export const serviceIndex = z.int().min(0).max(65_535);

const authnRequest = object({
  forceAuthn: flag('Send ForceAuthn in every request, and refuse a Response whose login is older than the request.'),
  allowCreate: z
    .boolean()
    .nullable()
    .meta({ title: 'boolean or null' })
    .describe('AllowCreate on the NameIDPolicy. null leaves it out. Default: true.'),
  providerName: name.describe('The ProviderName, which an IdP may show to the user.'),
  issuerFormat: name
    .regex(/^(entity|[a-z][a-z\d+.-]*:\S+)$/i, '"entity" or a URI')
    .transform((format) => (format.toLowerCase() === 'entity' ? ENTITY_FORMAT : format))
    .describe('The Format of the Issuer, in logout messages too: "entity" or a URI.'),
  issuerNameQualifier: name.describe('The NameQualifier of the Issuer, in logout messages too.'),
  attributeConsumingServiceIndex: serviceIndex.describe('The index of the published attribute set to ask for.'),
  assertionConsumerServiceIndex: serviceIndex.describe(
    'Name the ACS by this index, instead of by its URL and binding. Signet publishes 0 for HTTP-POST and 1 for Artifact.',
  ),
  sendAssertionConsumerServiceUrl: flag(
    'If false, the request names neither the ACS URL nor its binding, and the IdP uses the default in the metadata. Default: true.',
  ),
  extensions: extensionXml('samlp').describe('XML elements to put in the request’s Extensions.'),
}).partial();

/** The settings with which an SP asks for a login and judges the answer. A peer's `overrides` can have each of them. */
export const loginSettings = object({
  nameIdFormat: nameIdFormat.describe('The NameID format to ask for. Default: none.'),
  requestedAuthnContext: object({
    classes: z.array(name).min(1).describe('AuthnContextClassRef URIs.'),
    comparison: z
      .enum(COMPARISONS)
      .default('exact')
      .describe('How the login’s class must compare with the listed classes.'),
  }).describe('The RequestedAuthnContext to send, which each assertion must then satisfy. Default: none.'),
  authnContextOrder: z
    .array(name)
    .min(1)
    .refine((classes) => new Set(classes).size === classes.length, 'a list that has each class once')
    .describe(
      'AuthnContext classes from weakest to strongest, for minimum, better and maximum. The SPID, eIDAS, STORK, NSIS and DigiD orders are built in.',
    ),
  authnRequest: authnRequest.describe(
    'Further parts of each AuthnRequest. In overrides, each property replaces the endpoint’s property of that name.',
  ),
  strictResponses: flag(
    'Also require the parts of a Response that SAML leaves optional and SPID does not. See docs/national-eid.md.',
  ),
  soapClientKeyAlias: name.describe('The key in the SP’s keystore that is its TLS client certificate on SOAP calls.'),
  soapCaCertificateFile: file.describe(
    'The CAs to trust for the TLS server of the SP’s SOAP calls, instead of the system’s CAs.',
  ),
}).partial().shape;
