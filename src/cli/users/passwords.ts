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
import { endSessionsAndNotify, idpsOf, printEndedSessions } from './sessions.js';

export interface UnlockOptions {
  readonly config: string;
  readonly endpoint?: string;
}

/** Lifts a lockout by clearing the counts of wrong passwords for the user, at one IdP or at all of them. */
export async function unlockUser(name: string, { config, endpoint }: UnlockOptions): Promise<void> {
  const { deployment } = await loadOrFail(config);
  const namedEndpoint = endpoint === undefined ? undefined : endpointNamed(deployment, endpoint);
  const idps = idpsOf(deployment).filter((idp) => !namedEndpoint || idp === namedEndpoint);
  const found = await Promise.all(idps.map(async (idp) => ({ idp, user: await idp.users.findEvenIfBlocked(name) })));
  const wasClearedPerIdp = await withStore(deployment, {}, (store) =>
    Promise.all(found.map(({ idp, user }) => unlock(idp, name, user, store))),
  );
  // Clearing a count is a success even if no user was found. An application that embeds Signet can supply its own
  // users, whom a command cannot look up, but whose counts are still stored under their names.
  if (wasClearedPerIdp.includes(true)) return print(`Cleared the count of wrong passwords for ${name}.`);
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
  // The `origin` of a FileUserSource is the path of its users file.
  const isThisFile = (source: unknown): boolean =>
    source instanceof FileUserSource &&
    source.origin !== undefined &&
    realpathSync(source.origin) === realpathSync(file);
  const idps = idpsOf(deployment).filter(({ users }) => users.sources.some(({ source }) => isThisFile(source)));
  if (idps.length === 0) return false;
  // A session that records no immutable ID is matched by user ID. The session's user source is checked too, because an
  // IdP can have several, and another one might use the same immutable ID for someone else.
  const belongsToUser = (idp: IdpEndpoint, session: Session): boolean =>
    idp.id === session.endpointId &&
    (session.immutableId === undefined ? session.userId === name : session.immutableId === immutableId) &&
    isThisFile(idp.users.sourceOf(session.userId).source);
  await withStore(deployment, {}, async (store) => {
    const sessionIds: string[] = [];
    for await (const session of allSessions(store))
      if (idps.some((idp) => belongsToUser(idp, session))) sessionIds.push(session.id);
    printEndedSessions(name, await endSessionsAndNotify(sessionIds, deployment, store));
  });
  return true;
}

/**
 * Deletes the user's sessions from the store, and logs the user out of the SPs that offer SOAP logout. If the
 * configuration or the store cannot be reached, the command for ending the sessions is printed instead.
 */
export async function endSessionsAfterNewPassword(
  file: string,
  { id, immutableId }: { id: string; immutableId: string },
  config: string | undefined,
): Promise<void> {
  try {
    // By default, the configuration folder is the parent of the users file's folder, as in the layout from `init`.
    const { deployment } = await loadOrFail(config ?? dirname(dirname(resolve(file))));
    if (await endSessionsIn(deployment, file, id, immutableId)) return;
  } catch (thrown) {
    if (!(thrown instanceof SignetError || thrown instanceof ConfigErrorsFound)) throw thrown;
    // The failure is reported only if --config was given, because otherwise the folder was just a guess.
    if (config !== undefined) print(`The sessions in the store were not reached: ${thrown.message}`, process.stderr);
  }
  // The command still succeeds, because the server refuses sessions that record an earlier password version.
  print(
    `Existing sessions get no more assertions, except those that release 0.1 started. To end all of them, and log the user out of applications too: signet session end --user ${shellWord(id)}`,
  );
}
