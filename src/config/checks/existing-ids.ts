import { FileUserSource } from '../../authn/sources/file/source.js';
import type { AttributeRule, Template } from '../../federation/peers/template.js';
import type { IdpEndpoint } from '../../idp/endpoint.js';
import { identifierSettingsOf, type IdentifierSettings, nameIdAttributesOf } from '../../idp/name-ids.js';
import { valuesOf } from '../../util/attributes.js';
import type { ErrorCode } from '../../util/errors.js';
import { groupBy } from '../../util/group-by.js';
import { friendlyNameOf } from '../../util/standard-attributes.js';
import type { Declared } from '../reading/catalog.js';
import type { Findings } from '../reading/findings.js';

/** Matches the attributes that hold a name or a mail address, which an organisation may give to someone else. */
const REUSABLE = /^(uid|userId|cn|dn|sn|upn|eppn|login|.*name|.*mail(Address)?)$/i;

/** Describes the reusable value that an identifier is made from, if it is made from one. */
function reusableInputOf(settings: IdentifierSettings): string | undefined {
  const inputs = settings.expression?.source.match(/urn:[\w:.-]+|\w+/g) ?? nameIdAttributesOf(settings);
  if (inputs.length === 0) return 'the user name';
  const found = inputs.find((name) => REUSABLE.test(friendlyNameOf(name) ?? name.replace(/.*[/:]/, '')));
  return found && `"${found}"`;
}

/** Returns two users of the main users file who have the same value of this attribute, if there are any. */
function usersSharing(from: string, users: IdpEndpoint['users']): string[] | undefined {
  const { source } = users.sourceOf('');
  const groups = groupBy(source instanceof FileUserSource ? source.all : [], ({ attributes }) => [
    ...new Set(valuesOf(attributes, from).filter((value) => value.trim() !== '')),
  ]);
  return [...groups.values()]
    .find(({ length }) => length > 1)
    ?.slice(0, 2)
    .map(({ id }) => `"${id}"`);
}

/** Checks the identifiers that a template takes over from another product, by a scheme or a table. */
export function checkExistingIds(
  declared: Declared<'SamlIdPEndpoint'>,
  { entityId, users }: Omit<IdpEndpoint, 'peers' | 'sharesEntityId'>,
  template: Template,
  findings: Findings,
): void {
  const check = (kind: AttributeRule['generate'] | 'NameID', settings: IdentifierSettings): void => {
    const { existing, expression, fromImmutableId } = settings;
    // For an expression, only one that picks a value of a single attribute, such as `user.uid[0]`, can be checked.
    const [from] = expression
      ? (/^\s*user\.(\w+)\[0\]\s*$/.exec(expression.source)?.slice(1) ?? [])
      : nameIdAttributesOf(settings);
    if (!existing) return;
    const { scheme, table } = existing;
    const subject = `The ${kind} of the template "${template.key}"`;
    const warn = (code: ErrorCode, detail: string, fix: string): undefined =>
      declared.warn(findings, ['userSourceId'], code, `${subject} ${detail}`, { fix });
    const reusable = fromImmutableId === false ? undefined : reusableInputOf(settings);
    if (reusable)
      warn(
        'NAME_ID_REUSABLE',
        `depends on ${reusable}, which is not an immutable ID. Someone who is later given the same name gets the same identifier, and with it the earlier user’s account at the SP.`,
        'Keep each user’s present value in an attribute that never changes, and name that in from. Or never reuse a name, and set fromImmutableId to false to say so.',
      );
    const sharing = from && usersSharing(from, users);
    if (sharing)
      warn(
        'CONFIG_CONFLICT',
        `depends on "${from}", but the users ${sharing.join(' and ')} have the same value, so they would share one account at each SP.`,
        'Give each user a value of their own.',
      );
    if (scheme && kind === 'subject-id')
      warn('CONFIG_CONFLICT', 'differs for each SP, but a subject-id should not.', 'Generate pairwise-id instead.');
    if (scheme?.name === 'shibboleth-base64' && kind === 'pairwise-id')
      warn(
        'CONFIG_CONFLICT',
        'is in base64, whose "+" and "/" a pairwise-id may not contain.',
        'Use shibboleth-base32, unless the old IdP really sent base64.',
      );
    if (table?.idps.length && !table.idps.includes(entityId))
      declared.error(
        findings,
        ['entityId'],
        'CONFIG_CONFLICT',
        `${subject} has a tableFile with no row for this IdP.`,
        {
          expected: entityId,
          received: table.idps.slice(0, 3).join(', '),
          fix: 'Set entityId to the old IdP’s. If you have changed it on purpose, correct the table’s localEntity column.',
        },
      );
  };
  check('NameID', template.nameId);
  for (const rule of template.attributes)
    if (rule.existing !== template.nameId.existing)
      check(rule.generate, {
        ...identifierSettingsOf(rule, template),
        ...(rule.fromImmutableId === false && { fromImmutableId: false }),
      });
}
