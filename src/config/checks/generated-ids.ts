import { FileUserSource } from '../../authn/sources/file/source.js';
import type { ConfiguredSource } from '../../authn/sources/source.js';
import type { Template } from '../../federation/peers/template.js';
import type { IdpEndpoint } from '../../idp/endpoint.js';
import { isPairwise } from '../../idp/name-ids.js';
import { NAME_ID_FORMATS } from '../../saml/parts/name-id.js';
import { groupBy } from '../../util/group-by.js';
import type { Declared } from '../reading/catalog.js';
import type { Findings } from '../reading/findings.js';
import { checkExistingIds } from './existing-ids.js';

type DeclaredIdp = Declared<'SamlIdPEndpoint'>;

/**
 * Reports an error if persistentIdSecret is not configured or is empty. A secret that is configured but could not be
 * read arrives here as undefined, and is not reported a second time.
 */
function requireSecret(
  declared: DeclaredIdp,
  secret: string | undefined,
  messagePrefix: string,
  findings: Findings,
): void {
  if (declared.value.persistentIdSecret !== undefined && secret !== '') return;
  declared.error(
    findings,
    ['persistentIdSecret'],
    'CONFIG_CONFLICT',
    `${messagePrefix} there is no persistentIdSecret.`,
    {
      fix: 'Set it to a long random secret, and never change it.',
    },
  );
}

export function checkPersistentNameIds(
  declared: DeclaredIdp,
  secret: string | undefined,
  templates: readonly Template[],
  findings: Findings,
): void {
  // A scheme replaces the secret. A table does not, because a user without a row gets Signet's own identifier.
  const found = templates.find(({ nameId }) => isPairwise(nameId) && !nameId.existing?.scheme);
  if (!found) return;
  const users = found.nameId.existing ? ' for users who are not in its tableFile' : '';
  requireSecret(declared, secret, `The template "${found.key}" makes persistent NameIDs${users}, but`, findings);
}

/**
 * Checks the value from which a template derives its persistent NameID: the user name, or the user's immutable ID. A
 * user name can pass to another person. An immutable ID is never reused, but it must be unique. In a users file it is
 * the user's `id`, and without an `id` it changes with the name or password hash.
 */
function checkNameIdBasis(
  declared: DeclaredIdp,
  { key, nameId }: Template,
  users: IdpEndpoint['users'],
  findings: Findings,
): void {
  const { format, from, expression, fromImmutableId, pairwise, existing } = nameId;
  // `checkExistingIds` has the warning for a scheme or a table.
  if (existing) return;
  // An explicit `fromImmutableId: false` means that the admin has chosen the user name, so no warning is given.
  if (format !== NAME_ID_FORMATS.persistent || from || expression || fromImmutableId === false) return;
  const path = ['userSourceId'];
  // The warning applies to users who log in with a password here, or through the embedding application's own session.
  if (!fromImmutableId && (users.passwordSources.length > 0 || users.appSession))
    declared.warn(
      findings,
      path,
      'NAME_ID_REUSABLE',
      `The template "${key}" ${pairwise ? 'derives its persistent NameID from' : 'sends as its persistent NameID'} the user name. Someone who is later given the same name gets the same NameID, and with it the earlier user’s account at the SP.`,
    );
  // The users files are checked only if the NameID is derived from the immutable ID.
  for (const { source } of fromImmutableId ? users.sources : []) {
    const fileUsers = source instanceof FileUserSource ? source.all : [];
    const messagePrefix = `The template "${key}" derives its NameID from the immutable ID, but`;
    if (fileUsers.some(({ hasOwnId }) => !hasOwnId))
      declared.warn(
        findings,
        path,
        'CONFIG_CONFLICT',
        `${messagePrefix} some users have no id. A name or passwordHash that is changed by hand would then change the identifier.`,
        {
          fix: 'Run signet user add-ids.',
        },
      );
    for (const [first, second] of groupBy(fileUsers, ({ immutableId }) => [immutableId]).values())
      if (first && second)
        declared.error(
          findings,
          path,
          'CONFIG_CONFLICT',
          `${messagePrefix} the users "${first.id}" and "${second.id}" have the same id.`,
          {
            fix: 'Give the newer one a new, random id.',
          },
        );
  }
}

/** Checks that the IdP has the secret, scope and immutable IDs that its templates' generated identifiers need. */
export function checkGeneratedIds(
  declared: DeclaredIdp,
  idp: Omit<IdpEndpoint, 'peers' | 'sharesEntityId'>,
  templates: readonly Template[],
  findings: Findings,
): void {
  const { persistentIdSecret, publish, users } = idp;
  for (const template of templates) {
    const { key, attributes } = template;
    checkNameIdBasis(declared, template, users, findings);
    checkExistingIds(declared, idp, template, findings);
    for (const { generate, from, expression, existing } of attributes) {
      if (!generate) continue;
      const messagePrefix = `The template "${key}" generates ${generate}, but`;
      const isScoped = generate !== 'eduPersonTargetedID';
      if (!existing?.scheme) requireSecret(declared, persistentIdSecret, messagePrefix, findings);
      if (isScoped && !publish?.scopes?.length)
        declared.error(findings, ['publish'], 'CONFIG_CONFLICT', `${messagePrefix} there is no scope for it.`, {
          fix: 'Set publish.scopes to your domain, and never change the first one.',
        });
      const lacksIds = ({ source }: ConfiguredSource): boolean =>
        source instanceof FileUserSource && source.all.some(({ hasOwnId }) => !hasOwnId);
      // Without `from` or `expression`, a subject-id or pairwise-id is derived from the immutable ID.
      if (isScoped && !existing?.scheme && !from && !expression && users.sources.some(lacksIds))
        declared.warn(
          findings,
          ['userSourceId'],
          'CONFIG_CONFLICT',
          `${messagePrefix} some users have no id. A name or passwordHash that is changed by hand would then change the identifier.`,
          {
            fix: 'Run signet user add-ids.',
          },
        );
    }
  }
}
