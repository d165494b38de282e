import type { PublishSettings } from '../../saml/federation-metadata/extensions.js';
import type { EndpointPlan, EndpointWithoutPeers } from '../endpoint-plan.js';
import type { Findings } from '../reading/findings.js';
import type { JsonPath } from '../reading/json-file.js';

/**
 * Checks the SAML V2.0 Deployment Profile for Federation Interoperability (saml2int), as far as an endpoint's own
 * settings show it.
 */
function* unmetRequirements(
  own: EndpointWithoutPeers,
  publish: PublishSettings,
): Generator<[property: JsonPath, lack: string, fix: string]> {
  const unset = (property: string, what: string): [JsonPath, string, string] => [
    ['publish'],
    what,
    `Set publish.${property}.`,
  ];
  if (!/^[a-z][a-z\d+.-]*:\S+$/i.test(own.entityId) || own.entityId.length > 256)
    yield [
      ['entityId'],
      'an entity ID that is an absolute URI of up to 256 characters',
      'Set entityId before you register it.',
    ];
  if (![own.urls.home, own.urls.assertionConsumer].every((url) => url.startsWith('https:')))
    yield [['publish'], 'https for every endpoint', 'Give Server.publicUrl https.'];
  if (!publish.displayName) yield unset('displayName', 'a display name');
  if (!/^(https|data):/.test(publish.logoUrl ?? '')) yield unset('logoUrl', 'a logo, by an https or data URL');
  if (!publish.contacts.some(({ type }) => type === 'technical')) yield unset('contacts', 'a technical contact');
  if (own.role === 'idp') {
    if (!publish.scopes?.length) yield unset('scopes', 'a scope');
    if (!publish.errorUrl?.startsWith('https:')) yield unset('errorUrl', 'an https errorURL');
    return;
  }
  if (!publish.privacyStatementUrl) yield unset('privacyStatementUrl', 'a privacy statement');
  if (!publish.subjectId) yield unset('subjectId', 'to be told which subject identifier the SP needs');
  if (own.credentials.publishedEncryption.length === 0)
    yield [['keystore'], 'an encryption key', 'Set keystore.decryptionKeyAlias.'];
}

/** Only an endpoint with `publish` is checked, because only that is meant to join a federation. */
export function lintPublished({ declared, endpoint, keysUnknown }: EndpointPlan, findings: Findings): void {
  for (const [property, requirement, fix] of endpoint.publish && !keysUnknown
    ? unmetRequirements(endpoint, endpoint.publish)
    : [])
    declared.warn(findings, property, 'SAML2INT_UNMET', `For "${endpoint.key}", saml2int wants ${requirement}.`, {
      fix,
    });
}
