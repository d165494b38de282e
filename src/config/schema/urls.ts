import { z } from 'zod';
import { webUrl } from '../../util/schema.js';

export const baseUrl = webUrl.refine((text) => !/[?#@]/.test(text), 'a URL without user name, query or fragment');

/** Returns the schema of a service's URLs. One URL is converted to a list of one. */
const serviceUrls = (description: string): z.ZodOptional<z.ZodType<string[], string | string[]>> =>
  z
    .union([webUrl, z.array(webUrl).min(1)], { error: 'an http or https URL, or a list of them' })
    .meta({ title: 'URL or list of URLs' })
    .transform((input) => [input].flat())
    .optional()
    .describe(description);

const commonUrls = {
  publicUrl: baseUrl
    .optional()
    .describe('This endpoint’s own base URL, in place of Server.publicUrl. Its cookies belong to that host.'),
  singleLogoutServiceUrl: serviceUrls(
    'The logout URLs that peers have on file, on any origin and for all bindings, including SOAP. The first is published. Each is served, and is a valid Destination.',
  ),
  metadataUrl: serviceUrls(
    'Further URLs at which the endpoint’s metadata is served. The first is the one that is shown.',
  ),
};

export const idpUrls = {
  ...commonUrls,
  singleSignOnServiceUrl: serviceUrls(
    'The sign-on URLs that SPs have on file, on any origin and for all bindings, including ECP. The first is published. Each is served, and is a valid Destination.',
  ),
  attributeServiceUrl: serviceUrls('Like singleSignOnServiceUrl, for attribute queries.'),
  artifactResolutionServiceUrl: serviceUrls(
    'Like singleSignOnServiceUrl, for resolving artifacts. It needs enableArtifact.',
  ),
};

export const spUrls = {
  ...commonUrls,
  assertionConsumerServiceUrl: serviceUrls(
    'The ACS URLs that IdPs have on file, on any origin. The first is published, and is named in AuthnRequests. Each is served, and is a valid Destination and Recipient.',
  ),
};
