import { realpathSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { unlock } from '../../authn/password/throttle.js';
import { FileUserSource } from '../../authn/sources/file/source.js';
import type { Deployment } from '../../config/model.js';
import type { IdpEndpoint } from '../../idp/endpoint.js';
import { allSessions, type Session } from '../../saml/sessions/sessions.js';
import { SignetError } from '../../util/errors.js';
import { endpointNamed, loadOrFail } from '../load.js';
import { ConfigErrorsFound, print, shellWord } from '../output.js';
import { withStore } from '../with-store.js';
import { endSessionsAndNotify, idpsOf, printEnded } from './sessions.js';

export interface UnlockOptions {
  readonly config: string;
  readonly endpoint?: string;
}

export async function unlockUser(name: string, { config, endpoint }: UnlockOptions): Promise<void> {
  const { deployment } = await loadOrFail(config);
  const namedEndpoint = endpoint === undefined ? undefined : endpointNamed(deployment, endpoint);
  const idps = idpsOf(deployment).filter((idp) => !namedEndpoint || idp === namedEndpoint);
  const found = await Promise.all(idps.map(async (idp) => ({ idp, user: await idp.users.findEvenIfBlocked(name) })));
  const cleared = await withStore(deployment, {}, (store) =>
    Promise.all(found.map(({ idp, user }) => unlock(idp, name, user, store))),
  );
  // A cleared count is a success even if no user was found. The users of an embedding application cannot be looked up
  // from a command, but their counts of wrong passwords are stored by name.
  if (cleared.includes(true)) return print(`Cleared the count of wrong passwords for ${name}.`);
  if (found.some(({ user }) => user)) return print(`No wrong passwords are counted for ${name}. Nothing was changed.`);
  throw new SignetError('PRINCIPAL_UNKNOWN', `There is no file or LDAP user "${name}". Nothing was changed.`, {
    fix: 'Give the user ID. For a source that is not the IdP’s main one, write KEY!NAME.',
  });
}

/** Ends the user's sessions. Returns false if no IdP of this configuration takes its users from the file. */
async function endSessionsIn(
  deployment: Deployment,
  file: string,
  name: string,
  immutableId: string,
): Promise<boolean> {
  const isThisFile = (source: unknown): boolean =>
    source instanceof FileUserSource &&
    source.origin !== undefined &&
    realpathSync(source.origin) === realpathSync(file);
  const idps = idpsOf(deployment).filter(({ users }) => users.sources.some(({ source }) => isThisFile(source)));
  if (idps.length === 0) return false;
  const belongsToUser = (idp: IdpEndpoint, session: Session): boolean =>
    idp.id === session.endpointId &&
    (session.immutableId === undefined ? session.userId === name : session.immutableId === immutableId) &&
    isThisFile(idp.users.sourceOf(session.userId).source);
  await withStore(deployment, {}, async (store) => {
    const sessionIds: string[] = [];
    for await (const session of allSessions(store))
      if (idps.some((idp) => belongsToUser(idp, session))) sessionIds.push(session.id);
    printEnded(name, await endSessionsAndNotify(sessionIds, deployment, store));
  });
  return true;
}

/**
 * Deletes the user's sessions and logs out their SPs, if the store can be reached, and otherwise prints how to do so.
 * In either case, the server refuses a session from before the new password as soon as it has read the file. Without
 * `config`, the configuration folder is taken to be the parent of the users file's folder, as `init` creates it.
 */
export async function endSessionsAfterNewPassword(
  file: string,
  { id, immutableId }: { id: string; immutableId: string },
  config: string | undefined,
): Promise<void> {
  try {
    const { deployment } = await loadOrFail(config ?? dirname(dirname(resolve(file))));
    if (await endSessionsIn(deployment, file, id, immutableId)) return;
  } catch (thrown) {
    if (!(thrown instanceof SignetError || thrown instanceof ConfigErrorsFound)) throw thrown;
    if (config !== undefined) print(`The sessions in the store were not reached: ${thrown.message}`, process.stderr);
  }
  print(
    `Existing sessions get no more assertions, except those that release 0.1 started. To end all of them, and log the user out of applications too: signet session end --user ${shellWord(id)}`,
  );
}
