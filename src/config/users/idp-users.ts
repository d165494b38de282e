import { UserDirectory } from '../../authn/sources/directory.js';
import { FileUserSource } from '../../authn/sources/file/source.js';
import type { ConfiguredSource } from '../../authn/sources/source.js';
import { USER_SOURCE_KINDS } from '../../authn/sources/table.js';
import { groupBy } from '../../util/group-by.js';
import type { Reference } from '../../util/schema.js';
import type { Declared } from '../reading/catalog.js';
import type { JsonPath } from '../reading/json-file.js';
import type { Loader } from '../reading/loader.js';
import type { DeclaredUsers, LoadedUsers } from './sources.js';

type Idp = Declared<'SamlIdPEndpoint'>;

function soleOf(
  idp: Idp,
  path: JsonPath,
  candidates: readonly DeclaredUsers[],
  { findings }: Loader,
): DeclaredUsers | undefined {
  if (candidates.length > 1) {
    const detail = `It could mean any of ${candidates.map(({ kind, key }) => `${kind} "${key}"`).join(', ')}.`;
    idp.error(findings, path, 'CONFIG_REFERENCE_UNKNOWN', detail, {
      fix: 'Name one in userSourceId, with its "type" if two share a key.',
    });
  }
  return candidates[0];
}

/** Returns the sources that an IdP lists, in order, and the one that userSourceId names. */
function declaredSources(idp: Idp, loader: Loader): { all: DeclaredUsers[]; explicitMain?: DeclaredUsers } {
  const { catalog, findings } = loader;
  const { userSourceId, userSourceIds } = idp.value;
  const named = (path: JsonPath, id: Reference): DeclaredUsers | undefined =>
    soleOf(idp, path, catalog.find(idp, path, id, ...USER_SOURCE_KINDS), loader);
  const explicitMain = userSourceId
    ? named(['userSourceId'], userSourceId)
    : userSourceIds
      ? undefined
      : soleOf(idp, ['userSourceId'], catalog.all(...USER_SOURCE_KINDS), loader);
  if (!userSourceId && !userSourceIds && catalog.keysOf(...USER_SOURCE_KINDS).length === 0) {
    const fix = 'Add a FileUserSource, an LdapUserSource, a SamlUserSource or an OidcUserSource.';
    idp.warn(findings, ['userSourceId'], 'CONFIG_REFERENCE_UNKNOWN', 'There is no user source, so nobody can log in.', {
      fix,
    });
  }
  const listed = userSourceIds?.flatMap((id, at) => named(['userSourceIds', at], id) ?? []) ?? [];
  return {
    all: [...new Set(explicitMain && !listed.includes(explicitMain) ? [explicitMain, ...listed] : listed)],
    explicitMain,
  };
}

/**
 * Returns the values that must be unique among an IdP's sources, because two sources that share one could give two
 * people the same ID.
 */
function idPrefixesOf(source: DeclaredUsers): string[] {
  if (source.kind === 'SamlUserSource') return [source.key, 'a SamlUserSource'];
  return source.kind === 'OidcUserSource' ? [source.key, source.value.issuer] : [source.key];
}

function checkSourceCombination(
  idp: Idp,
  all: readonly DeclaredUsers[],
  isMainExplicit: boolean,
  { findings }: Loader,
): void {
  const path = ['userSourceIds'];
  for (const [prefix, sources] of groupBy(all, idPrefixesOf)) {
    if (sources.length > 1)
      idp.error(
        findings,
        path,
        'CONFIG_CONFLICT',
        `More than one of these is ${prefix}, so their users could collide.`,
        {
          fix: 'Give each its own key and issuer, and put all upstream IdPs behind one SamlUserSource.',
        },
      );
  }
  const inApp = all.find((source) => source.kind === 'AppUserSource' && source.value.loginUrl);
  if (inApp && (all.length > 1 || idp.value.secondFactor))
    idp.error(
      findings,
      [all.length > 1 ? 'userSourceIds' : 'secondFactor'],
      'CONFIG_CONFLICT',
      `The application’s own page logs in the users of "${inApp.key}", so Signet can offer nothing beside it.`,
      {
        fix: 'Remove this, or give Signet the functions authenticate and find.',
      },
    );
  const [main, another] = all.filter(({ kind }) => kind !== 'OidcUserSource');
  if (main && another && !isMainExplicit)
    idp.warn(
      findings,
      path,
      'CONFIG_CONFLICT',
      `The users of "${main.key}" keep their plain names only while it comes first. Another order would hand those names to others.`,
      {
        fix: `Add "userSourceId": ${JSON.stringify(main.key)}.`,
      },
    );
  const sharing = all.filter((source) => source.kind === 'OidcUserSource' && !source.value.ownReturnUrl);
  if (sharing.length > 1)
    idp.warn(
      findings,
      path,
      'CONFIG_CONFLICT',
      'Several providers return to /login/oidc. Unless each names itself there (RFC 9207), one could take another’s codes.',
      {
        fix: 'Set ownReturnUrl on all but one, and register /login/oidc/KEY with them.',
      },
    );
}

export function usersOf(idp: Idp, loaded: LoadedUsers, loader: Loader): UserDirectory {
  const { all, explicitMain } = declaredSources(idp, loader);
  checkSourceCombination(idp, all, explicitMain !== undefined, loader);
  const main = explicitMain ?? all.find(({ kind }) => kind !== 'OidcUserSource') ?? all[0];
  const listed = all.flatMap((declared): ConfiguredSource[] => {
    const { kind, key, value } = declared;
    const source = loaded.get(declared);
    return source ? [{ type: kind, key, source, name: ('displayName' in value && value.displayName) || key }] : [];
  });
  const emptySource = { type: 'FileUserSource', key: '', name: '', source: new FileUserSource([]) };
  const own = listed.find(({ key }) => key === main?.key);
  return own ? new UserDirectory(listed, own) : new UserDirectory([emptySource], emptySource);
}
