import type { Template } from '../../peers/templates.js';
import type { Published } from '../../saml/own/published.js';
import type { Listed } from '../../users/directory.js';
import { FileUserSource } from '../../users/file.js';
import type { Declared } from '../reading/catalog.js';
import type { EndpointPlan, OwnSide } from '../endpoints.js';
import type { Findings } from '../reading/findings.js';
import type { JsonPath } from '../reading/json-file.js';
import type { IdpEndpoint } from '../model.js';

/** What the identifiers that templates generate rest on. */
export function checkGenerated(
  declared: Declared<'SamlIdPEndpoint'>,
  { persistentIdSecret, publish, users }: Omit<IdpEndpoint, 'peers'>,
  templates: readonly Template[],
  findings: Findings,
): void {
  for (const { key, attributes } of templates) {
    for (const { generate, from, expression } of attributes) {
      if (!generate) continue;
      const [lacks, isScoped] = [
        `The template "${key}" generates ${generate}, but`,
        generate !== 'eduPersonTargetedID',
      ];
      if (declared.value.persistentIdSecret === undefined || persistentIdSecret === '')
        declared.fault(
          findings,
          ['persistentIdSecret'],
          'CONFIG_CONFLICT',
          `${lacks} there is no persistentIdSecret.`,
          {
            fix: 'Set it to a long random secret, and never change it.',
          },
        );
      if (isScoped && !publish?.scopes?.length)
        declared.fault(findings, ['publish'], 'CONFIG_CONFLICT', `${lacks} there is no scope for it.`, {
          fix: 'Set publish.scopes to your domain, and never change the first one.',
        });
      const lacksIds = ({ source }: Listed): boolean =>
        source instanceof FileUserSource && source.all.some(({ hasOwnId }) => !hasOwnId);
      if (isScoped && !from && !expression && users.sources.some(lacksIds))
        declared.warn(
          findings,
          ['userSourceId'],
          'CONFIG_CONFLICT',
          `${lacks} some users have no id. A name or passwordHash that is changed by hand would then change it.`,
          {
            fix: 'Run signet user add-ids.',
          },
        );
    }
  }
}

/** The SAML V2.0 Deployment Profile for Federation Interoperability, as far as an endpoint’s own side shows it. */
function* saml2intWants(own: OwnSide, publish: Published): Generator<[property: JsonPath, lack: string, fix: string]> {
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

/** Only an endpoint with `publish` means to join a federation. */
export function lintPublished({ declared, own, keysUnknown }: EndpointPlan, findings: Findings): void {
  for (const [property, lack, fix] of own.publish && !keysUnknown ? saml2intWants(own, own.publish) : [])
    declared.warn(findings, property, 'SAML2INT_UNMET', `For "${own.key}", saml2int wants ${lack}.`, { fix });
}
