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

/** Returns the first candidate, and reports an error if there are several. */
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

/**
 * Returns an IdP's user sources in order. The main source's user IDs are used unchanged, and the other sources' IDs get
 * a prefix, as in `SOURCE!ID`. `explicitMain` is the source that userSourceId names, or the configuration's only source
 * if the IdP names none. It is undefined if the IdP has only userSourceIds, whose order then decides the main source.
 */
function declaredSources(idp: Idp, loader: Loader): { all: DeclaredUsers[]; explicitMain?: DeclaredUsers } {
  const { catalog, findings } = loader;
  const { userSourceId, userSourceIds } = idp.value;
  const findSource = (path: JsonPath, id: Reference): DeclaredUsers | undefined =>
    soleOf(idp, path, catalog.find(idp, path, id, ...USER_SOURCE_KINDS), loader);
  const explicitMain = userSourceId
    ? findSource(['userSourceId'], userSourceId)
    : userSourceIds
      ? undefined
      : soleOf(idp, ['userSourceId'], catalog.all(...USER_SOURCE_KINDS), loader);
  if (!userSourceId && !userSourceIds && catalog.keysOf(...USER_SOURCE_KINDS).length === 0) {
    const fix = 'Add a FileUserSource, an LdapUserSource, a SamlUserSource or an OidcUserSource.';
    idp.warn(findings, ['userSourceId'], 'CONFIG_REFERENCE_UNKNOWN', 'There is no user source, so nobody can log in.', {
      fix,
    });
  }
  const listed = userSourceIds?.flatMap((id, index) => findSource(['userSourceIds', index], id) ?? []) ?? [];
  return {
    all: [...new Set(explicitMain && !listed.includes(explicitMain) ? [explicitMain, ...listed] : listed)],
    explicitMain,
  };
}

/**
 * Returns the values that must be unique among an IdP's sources, because two sources that share one could give two
 * people the same user ID. Every SamlUserSource returns the same fixed text, so that an IdP can have only one. That
 * text also appears in the error message.
 */
function valuesThatMustBeUnique(source: DeclaredUsers): string[] {
  if (source.kind === 'SamlUserSource') return [source.key, 'a SamlUserSource'];
  return source.kind === 'OidcUserSource' ? [source.key, source.value.issuer] : [source.key];
}

function checkSourceCombination(
  idp: Idp,
  allSources: readonly DeclaredUsers[],
  isMainExplicit: boolean,
  { findings }: Loader,
): void {
  const path = ['userSourceIds'];
  for (const [sharedValue, sources] of groupBy(allSources, valuesThatMustBeUnique)) {
    if (sources.length > 1)
      idp.error(
        findings,
        path,
        'CONFIG_CONFLICT',
        `More than one of these user sources is ${sharedValue}, so their users could collide.`,
        {
          fix: 'Give each its own key and issuer, and put all upstream IdPs behind one SamlUserSource.',
        },
      );
  }
  const appLoginSource = allSources.find((source) => source.kind === 'AppUserSource' && source.value.loginUrl);
  if (appLoginSource && (allSources.length > 1 || idp.value.secondFactor))
    idp.error(
      findings,
      [allSources.length > 1 ? 'userSourceIds' : 'secondFactor'],
      'CONFIG_CONFLICT',
      `The application’s own page logs in the users of "${appLoginSource.key}", so Signet can offer nothing beside it.`,
      {
        fix: 'Remove this, or give Signet the functions authenticate and find.',
      },
    );
  // By default, the main source is the first that is not an OidcUserSource.
  const [main, secondCandidate] = allSources.filter(({ kind }) => kind !== 'OidcUserSource');
  if (main && secondCandidate && !isMainExplicit)
    idp.warn(
      findings,
      path,
      'CONFIG_CONFLICT',
      `The users of "${main.key}" keep their plain names only while that source comes first. Another order would give those names to the users of another source.`,
      {
        fix: `Add "userSourceId": ${JSON.stringify(main.key)}.`,
      },
    );
  const sourcesSharingReturnUrl = allSources.filter(
    (source) => source.kind === 'OidcUserSource' && !source.value.ownReturnUrl,
  );
  if (sourcesSharingReturnUrl.length > 1)
    idp.warn(
      findings,
      path,
      'CONFIG_CONFLICT',
      'Several providers return to /login/oidc. Unless each sends its issuer there (RFC 9207), one provider could obtain the authorization codes of another.',
      {
        fix: 'Set ownReturnUrl on all but one, and register /login/oidc/KEY with them.',
      },
    );
}

export function usersOf(idp: Idp, loaded: LoadedUsers, loader: Loader): UserDirectory {
  const { all, explicitMain } = declaredSources(idp, loader);
  checkSourceCombination(idp, all, explicitMain !== undefined, loader);
  const main = explicitMain ?? all.find(({ kind }) => kind !== 'OidcUserSource') ?? all[0];
  const configuredSources = all.flatMap((declared): ConfiguredSource[] => {
    const { kind, key, value } = declared;
    const source = loaded.get(declared);
    return source ? [{ type: kind, key, source, name: ('displayName' in value && value.displayName) || key }] : [];
  });
  // An IdP whose main source is missing or failed to load gets a source with no users.
  const emptySource = { type: 'FileUserSource', key: '', name: '', source: new FileUserSource([]) };
  const mainSource = configuredSources.find(({ key }) => key === main?.key);
  return mainSource ? new UserDirectory(configuredSources, mainSource) : new UserDirectory([emptySource], emptySource);
}
