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
  .transform((given) =>
    typeof given === 'string' ? { text: given, isPattern: false } : { text: given.regexp, isPattern: true },
  );

const incomingAttribute = object({
  name: name.describe('The attribute’s name at this SP. It replaces whatever the IdP sends under this name.'),
  from: name.optional().describe('The attribute that it renames.'),
  expression: valuesExpression.optional().describe('A CEL expression that gives its values, in place of from.'),
}).check(atMostOneOf('from', 'expression'));

export const metadataSchema = object({
  ...header,
  file: path.optional().describe('A metadata file. Give one of file, xml, url, mdqUrl, endpointId and entityId.'),
  xml: z.string().min(1).optional().describe('Metadata as text. It is treated like a file.'),
  url: webUrl.optional().describe('Where to fetch the metadata from, at start and then regularly.'),
  mdqUrl: webUrl
    .refine((text) => !/[?#]/.test(text), 'a base URL, without a query')
    .optional()
    .describe('A metadata query service, asked for each peer when it is first needed. It needs signerCertificateFile.'),
  endpointId: reference.optional().describe('An endpoint of this server.'),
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
      'With entityId, for an SP: where logins are posted. Of a list, the first is the default and has index 0.',
    ),
  singleSignOnServiceUrl: webUrl.optional().describe('With entityId, for an IdP: where logins begin.'),
  singleLogoutServiceUrl: webUrl.optional().describe('With entityId: where logout messages go.'),
  certificateFiles: z
    .array(file)
    .min(1)
    .optional()
    .describe('Its signing certificates: PEM, DER or bare base64. They replace those in one entity’s metadata.'),
  encryptionCertificateFile: file
    .optional()
    .describe('The certificate to encrypt to. It replaces those in one entity’s metadata.'),
  displayName: name.max(200).optional().describe('The name that users see. Default: the metadata’s.'),
  logoFile: file.optional().describe('The PNG, JPEG, GIF, WebP or SVG that users see. Default: the metadata’s.'),
  relayState: name.optional().describe('For SPs: the RelayState of a login that begins at the IdP and names none.'),
  requireSecondFactor: flag(
    'For an SP: let in only logins with a second factor, whatever its requests ask for.',
  ).default(false),
  loginUrl: webUrl
    .optional()
    .describe('For an SP: where the list of applications links, so that the login begins there.'),
  signerCertificateFile: file
    .optional()
    .describe('The metadata must be signed by a certificate in this file. Required for a plain http URL off loopback.'),
  ignoreValidUntil: flag(
    'For a file: use it after its validUntil. Some toolkits write a validUntil only two days ahead.',
  ).default(false),
  maxValidityDays: z
    .number()
    .positive()
    .max(36_500)
    .optional()
    .describe('Refuse a document whose root has no validUntil, or one that is further off than this.'),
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
      'The only entities to take from it. Default: all of an aggregate; for a url whose first copy held one entity, that one.',
    ),
  templateId: reference
    .optional()
    .describe(
      'For SPs: the template for their logins and queries. It wins over the endpoint’s lists, and need not be in them.',
    ),
  scopes: z
    .array(scope)
    .min(1)
    .optional()
    .describe('For IdPs: the domains that they may assert, instead of their metadata’s shibmd:Scope.'),
  domains: z
    .array(
      z
        .string()
        .regex(/^[^\s@*/]+$/, 'a domain such as "example.org"')
        .transform(asciiDomain),
    )
    .min(1)
    .optional()
    .describe('For an IdP: the mail domains, with their subdomains, that the chooser sends to it. They grant nothing.'),
  attributes: z
    .array(incomingAttribute)
    .default([])
    .describe('For IdPs: rules that rename and reshape what they send. An attribute that no rule names stays.'),
  signerSubjects: z
    .array(subject)
    .default([])
    .describe('With a CA as anchor, the subjects that may sign for this peer.'),
  crlFiles: z
    .array(file)
    .default([])
    .describe('CRLs, PEM or DER. With any, each certificate below the anchor needs a current one.'),
  crlUrls: z
    .array(webUrl)
    .max(16)
    .default([])
    .describe('URLs of CRLs, which are fetched, kept current and used like crlFiles. Each URL gives one CRL.'),
  revocation: z
    .enum(['ocsp', 'crl'])
    .optional()
    .describe(
      'Check each certificate below the anchor at its own URLs. With "ocsp", one that names no responder uses its CRL.',
    ),
  certificatePolicies: z
    .array(z.string().regex(OID, 'an OID such as "1.2.3.4"'))
    .min(1)
    .optional()
    .describe('Certificate policy OIDs. At least one must be valid for the signer’s path.'),
  requireAttributes: requiredValues
    .default({})
    .describe(
      'Who may log in to, or from, this peer: for each attribute name, the values of which the user needs one.',
    ),
  accessRule: condition.optional().describe('A CEL expression that must also be true for the user to log in.'),
  allowQueriesForAnyUser: flag('Let the peer query users whose NameID was never issued to it.').default(false),
  allowUnsignedLogout: flag(
    'Let an unsigned LogoutRequest from it end the session of the browser that brings it.',
  ).default(false),
  allowVaryingAcsQuery: flag(
    'Let its signed AuthnRequests name an ACS URL that differs from a registered one in its query.',
  ).default(false),
  ignoreNameIdPolicy: flag('Send the template’s NameID, whatever format it asks for.').default(false),
  overrides: overridesSchema.default({}).describe('Settings that differ from the endpoint’s for this peer.'),
}).describe('A peer, or a federation of them.');
