import { followsItalianRules, type PublishSettings } from '../../saml/federation-metadata/extensions.js';
import type { EndpointPlan, EndpointWithoutPeers } from '../endpoint-plan.js';
import type { Findings } from '../reading/findings.js';
import type { JsonPath } from '../reading/json-file.js';

/**
 * Yields the requirements of the SAML V2.0 Deployment Profile for Federation Interoperability (saml2int) that an
 * endpoint does not meet. Only the requirements that depend on the endpoint's settings are checked.
 */
function* unmetRequirements(
  endpoint: EndpointWithoutPeers,
  publish: PublishSettings,
): Generator<[property: JsonPath, requirement: string, fix: string]> {
  const missingSetting = (property: string, requirement: string): [JsonPath, string, string] => [
    ['publish'],
    requirement,
    `Set publish.${property}.`,
  ];
  if (!/^[a-z][a-z\d+.-]*:\S+$/i.test(endpoint.entityId) || endpoint.entityId.length > 256)
    yield [
      ['entityId'],
      'an entity ID that is an absolute URI of up to 256 characters',
      'Set entityId before you register it.',
    ];
  if (!Object.values(endpoint.urls).every((url) => url.startsWith('https:')))
    yield [['publish'], 'https for every endpoint', 'Give publicUrl and each service URL https.'];
  if (!publish.displayName) yield missingSetting('displayName', 'a display name');
  if (!/^(https|data):/.test(publish.logoUrl ?? '')) yield missingSetting('logoUrl', 'a logo, by an https or data URL');
  if (!publish.contacts.some(({ type }) => type === 'technical'))
    yield missingSetting('contacts', 'a technical contact');
  if (endpoint.role === 'idp') {
    if (!publish.scopes?.length) yield missingSetting('scopes', 'a scope');
    if (!publish.errorUrl?.startsWith('https:')) yield missingSetting('errorUrl', 'an https errorURL');
    return;
  }
  if (!publish.privacyStatementUrl) yield missingSetting('privacyStatementUrl', 'a privacy statement');
  if (!publish.subjectId) yield missingSetting('subjectId', 'to be told which subject identifier the SP needs');
  if (endpoint.credentials.publishedEncryption.length === 0)
    yield [['keystore'], 'an encryption key', 'Set keystore.decryptionKeyAlias.'];
}

/**
 * Warns about each saml2int requirement that an endpoint does not meet. Only an endpoint with `publish` settings is
 * checked, because other endpoints are not meant to join a federation. An endpoint whose keys failed to load
 * (`keysUnknown`) is skipped, because it would seem to have no encryption key. So is an endpoint for SPID or CIE, whose
 * rules conflict with saml2int.
 */
export function checkSaml2int({ declared, endpoint, keysUnknown }: EndpointPlan, findings: Findings): void {
  if (endpoint.publish?.contacts.some(followsItalianRules)) return;
  for (const [property, requirement, fix] of endpoint.publish && !keysUnknown
    ? unmetRequirements(endpoint, endpoint.publish)
    : [])
    declared.warn(findings, property, 'SAML2INT_UNMET', `For "${endpoint.key}", saml2int wants ${requirement}.`, {
      fix,
    });
}
