import { z } from 'zod';
import { OID } from '../../security/cert-path/policies.js';
import { parseName } from '../../security/x509/names.js';
import {
  file,
  flag,
  header,
  name,
  object,
  path,
  reference,
  requiredValues,
  seconds,
  webUrl,
} from '../../util/schema.js';
import { asciiDomain } from '../../util/urls.js';
import { overridesSchema } from './endpoints.js';
import { atMostOneOf, condition, valuesExpression } from './rules.js';

const subject = z.string().refine(parseName, 'a distinguished name, such as "CN=idp.example.org, O=Example"');

const scope = z
  .union([z.string().regex(/^[^\s@*]+$/), object({ regexp: name })], {
    error: 'a domain such as "example.org", or {"regexp": "..."}',
  })
  .meta({ title: 'domain or {"regexp": ...}' })
  .transform((input) =>
    typeof input === 'string' ? { text: input, isPattern: false } : { text: input.regexp, isPattern: true },
  );

const incomingAttribute = object({
  name: name.describe('The attribute’s name at this SP. It replaces whatever the IdP sends under this name.'),
  from: name.optional().describe('The IdP’s attribute that this rule renames.'),
  expression: valuesExpression
    .optional()
    .describe('A CEL expression that gives the attribute’s values, instead of from.'),
}).check(atMostOneOf('from', 'expression'));

export const metadataSchema = object({
  ...header,
  file: path.optional().describe('A metadata file. Give one of file, xml, url, mdqUrl, endpointId and entityId.'),
  xml: z.string().min(1).optional().describe('Metadata as text. It is treated like a file.'),
  url: webUrl.optional().describe('Where to fetch the metadata from, at start and then regularly.'),
  mdqUrl: webUrl
    .refine((text) => !/[?#]/.test(text), 'a base URL, without a query')
    .optional()
    .describe(
      'The URL of a metadata query (MDQ) service, which is asked for each peer when that peer is first needed. It needs signerCertificateFile.',
    ),
  endpointId: reference.optional().describe('An endpoint of this server, to be used as the peer.'),
  entityId: name
    .max(1024)
    .refine((text) => text === text.trim(), 'an entity ID with no white space around it')
    .optional()
    .describe(
      'The entity ID of a peer without metadata. It needs assertionConsumerServiceUrl or singleSignOnServiceUrl.',
    ),
  assertionConsumerServiceUrl: z
    .union([webUrl, z.array(webUrl).min(1)], { error: 'an http or https URL, or a list of them' })
    .optional()
    .describe(
      'The ACS URL of an SP that is described by entityId. In a list, the first URL is the default and has index 0.',
    ),
  singleSignOnServiceUrl: webUrl.optional().describe('The single sign-on URL of an IdP that is described by entityId.'),
  singleLogoutServiceUrl: webUrl.optional().describe('The single logout URL of a peer that is described by entityId.'),
  certificateFiles: z
    .array(file)
    .min(1)
    .optional()
    .describe(
      'The peer’s signing certificates, as PEM, DER or bare base64. They replace those in a single entity’s metadata.',
    ),
  encryptionCertificateFile: file
    .optional()
    .describe('The certificate to encrypt to. It replaces those in a single entity’s metadata.'),
  displayName: name.max(200).optional().describe('The name that users see. Default: the name in the metadata.'),
  logoFile: file
    .optional()
    .describe('The logo that users see, as PNG, JPEG, GIF, WebP or SVG. Default: the logo in the metadata.'),
  relayState: name
    .optional()
    .describe('The RelayState to send to these SPs in an IdP-initiated login that does not give one.'),
  requireSecondFactor: flag(
    'Require a second factor for every login to this SP, whatever its requests ask for.',
  ).default(false),
  loginUrl: webUrl
    .optional()
    .describe('The URL that the user’s list of applications links to, so that the login starts at this SP.'),
  signerCertificateFile: file
    .optional()
    .describe(
      'The metadata must be signed by a certificate in this file. Required for a plain http URL, except on loopback.',
    ),
  ignoreValidUntil: flag(
    'Use a metadata file even after its validUntil. Some toolkits write a validUntil only two days ahead.',
  ).default(false),
  maxValidityDays: z
    .number()
    .positive()
    .max(36_500)
    .optional()
    .describe('Refuse a document whose root has no validUntil, or whose validUntil is more than this many days away.'),
  validUntilSkewSeconds: z
    .int()
    .min(0)
    .max(3600)
    .optional()
    .describe('How far the publisher’s clock may be behind. This is added to each validUntil. Default: 0.'),
  refreshSeconds: seconds
    .default(3600)
    .describe(
      'The time between fetches of metadata, CRLs and OCSP answers. A shorter cacheDuration or a near expiry shortens it.',
    ),
  entityIds: z
    .array(name)
    .min(1)
    .optional()
    .describe(
      'The only entities to take from this source. Default: every entity of an aggregate. A url whose first copy had a single entity stays limited to that entity.',
    ),
  templateId: reference
    .optional()
    .describe(
      'The template for these SPs’ logins and queries. It takes precedence over the endpoint’s lists of templates, and need not be in them.',
    ),
  scopes: z
    .array(scope)
    .min(1)
    .optional()
    .describe(
      'The domains that these IdPs may assert in scoped attributes. They replace the shibmd:Scope values in the metadata.',
    ),
  domains: z
    .array(
      z
        .string()
        .regex(/^[^\s@*/]+$/, 'a domain such as "example.org"')
        .transform(asciiDomain),
    )
    .min(1)
    .optional()
    .describe(
      'The IdP chooser sends a user with a mail address in one of these domains, or their subdomains, to this IdP. They have no effect on what the IdP may assert.',
    ),
  attributes: z
    .array(incomingAttribute)
    .default([])
    .describe(
      'Rules that rename or compute the attributes from these IdPs. An attribute that no rule names is kept as it is.',
    ),
  trimValues: flag(
    'Remove the white space around these IdPs’ NameIDs and attribute values, before their scopes are checked.',
  ).default(false),
  signerSubjects: z
    .array(subject)
    .default([])
    .describe('The certificate subjects that may sign for this peer, if its trust anchor is a CA.'),
  crlFiles: z
    .array(file)
    .default([])
    .describe(
      'CRL files, as PEM or DER. If any is given, each certificate below the trust anchor needs a current CRL.',
    ),
  crlUrls: z
    .array(webUrl)
    .max(16)
    .default([])
    .describe('URLs of CRLs, which are fetched, kept current and used like crlFiles. Each URL gives one CRL.'),
  revocation: z
    .enum(['ocsp', 'crl'])
    .optional()
    .describe(
      'Check each certificate below the trust anchor at the revocation URLs that it names. With "ocsp", a certificate that names no responder is checked against its CRL.',
    ),
  certificatePolicies: z
    .array(z.string().regex(OID, 'an OID such as "1.2.3.4"'))
    .min(1)
    .optional()
    .describe('Certificate policy OIDs. At least one must be valid for the signer’s path.'),
  requireAttributes: requiredValues
    .default({})
    .describe(
      'Limits who may log in to, or from, this peer. It maps attribute names to allowed values, and the user must have one of the values for each attribute.',
    ),
  accessRule: condition.optional().describe('A CEL expression that must also be true for the user to log in.'),
  allowQueriesForAnyUser: flag('Let the peer query users whose NameID was never issued to it.').default(false),
  allowUnsignedLogout: flag(
    'Let an unsigned LogoutRequest from this peer end the session of the browser that delivers it.',
  ).default(false),
  allowVaryingAcsQuery: flag(
    'Let this SP’s signed AuthnRequests name an ACS URL that differs from a registered one only in its query.',
  ).default(false),
  ignoreNameIdPolicy: z
    .union([z.boolean(), z.literal('always')], { error: 'true, false or "always"' })
    .default(false)
    .describe(
      'Send the template’s NameID, whichever format the SP asks for. A request for a transient NameID is still met, unless this is "always".',
    ),
  overrides: overridesSchema.default({}).describe('Settings that differ from the endpoint’s for this peer.'),
}).describe('A peer, or a federation of them.');
