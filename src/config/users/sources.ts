import type { AppUsersByKey } from '../../authn/sources/app/types.js';
import type { SourceLoader } from '../../authn/sources/source-type.js';
import type { UserSource } from '../../authn/sources/source.js';
import { sourceTypeOf, type UserSourceKind } from '../../authn/sources/table.js';
import { problem } from '../../util/errors.js';
import { endpointIdOf } from '../declared-endpoint.js';
import type { ServerSettings } from '../model.js';
import type { DeclaredAs } from '../reading/catalog.js';
import { type Loader, sourceName } from '../reading/loader.js';
import { parseUsersFile } from './users-file.js';

/** The configuration object of one user source, such as a users file or an LDAP directory. */
export type DeclaredUsers = DeclaredAs<UserSourceKind>;
/** The loaded form of each user source, or undefined for one that failed to load. */
export type LoadedUsers = ReadonlyMap<DeclaredUsers, UserSource | undefined>;

/** Returns the functions through which a user source reads its files and secrets, and reports errors and warnings. */
function sourceLoaderFor(
  declared: DeclaredUsers,
  server: ServerSettings,
  appUsers: AppUsersByKey | undefined,
  loader: Loader,
): SourceLoader {
  const { findings, catalog } = loader;
  return {
    limits: server.limits,
    appUsers,
    error: (...details) => declared.error(findings, ...details),
    warn: (...details) => declared.warn(findings, ...details),
    attempt: (path, step) => loader.attempt(declared, path, step),
    secret: (path, secret) => loader.secret(declared, path, secret),
    pemBundle: (path, file) => loader.pemBundle(declared, path, file),

    async usersFile(path, fileOrContent) {
      const name = sourceName(declared, fileOrContent);
      const file = await loader.file(declared, path, fileOrContent, 'users', (bytes) => parseUsersFile(name, bytes));
      if (!file) return undefined;
      findings.merge(file.findings);
      if (file.demoUser && !server.onLoopback) {
        const where = `listen is ${server.listen.host} and publicUrl is ${server.publicUrl}`;
        findings.error(
          file.demoUser,
          problem(
            'DEMO_USER_REFUSED',
            `The demo user’s password is public, so that user works only on loopback, but ${where}.`,
          ),
        );
      }
      // The returned `path` is the file's location, or undefined if the users are written inline.
      return { users: file.users, path: typeof fileOrContent === 'string' ? name : undefined };
    },

    spEndpointId(path, reference) {
      const [sp] = catalog.find(declared, path, reference, 'SamlSPEndpoint');
      return sp && endpointIdOf(sp);
    },
  };
}

export async function loadUsers(
  declared: DeclaredUsers,
  server: ServerSettings,
  appUsers: AppUsersByKey | undefined,
  loader: Loader,
): Promise<UserSource | undefined> {
  const settings = { ...declared.value, key: declared.key };
  return sourceTypeOf(declared.kind).load(settings, sourceLoaderFor(declared, server, appUsers, loader));
}
