import type { Request } from 'express';

/** Says on which Signet session a Passport session rests. It is stored in the application's session. */
export interface SessionLink {
  /** The name of the strategy. */
  readonly strategy: string;
  readonly endpoint: string;
  readonly sessionId: string;
}

type Callback = (error?: unknown) => void;

interface PassportSession {
  passport?: { user?: unknown };
  signetLogin?: SessionLink;
  regenerate?: (callback: Callback) => void;
  reload?: (callback: Callback) => void;
}

/** The parts that Passport and the session middleware add to a request. */
interface PassportRequest {
  session?: PassportSession | null;
  _userProperty?: string;
}

export const hasSession = (request: Request): boolean => Boolean((request as PassportRequest).session);

export const sessionLinkOf = (request: Request): SessionLink | undefined =>
  (request as PassportRequest).session?.signetLogin;

const linkByRequest = new WeakMap<Request, SessionLink>();

/**
 * Stores the link in the session, and in each session that replaces it during this request. `request.logIn` replaces the
 * session and saves it at once. The link must be in that write, because no logout can end a login that lacks it.
 */
export function keepLink(request: Request, link: SessionLink): void {
  const { session } = request as PassportRequest;
  if (!session) return;
  linkByRequest.set(request, link);
  session.signetLogin = link;
  for (const name of ['regenerate', 'reload'] as const) {
    const replaceSession = session[name]?.bind(session);
    if (!replaceSession) continue;
    const withLink = (callback: Callback): void =>
      replaceSession((error) => {
        const latest = linkByRequest.get(request);
        if (latest) keepLink(request, latest);
        callback(error);
      });
    // The property is not enumerable, so that neither the store nor Passport's keepSessionInfo copies it.
    Object.defineProperty(session, name, { value: withLink, enumerable: false, configurable: true, writable: true });
  }
}

/** Removes the link from a session that has no user, as after `request.logout`. Returns true if it has done so. */
export function dropUnusedLink(request: Request): boolean {
  const { session } = request as PassportRequest;
  if (!session || session.passport?.user !== undefined) return false;
  return delete session.signetLogin;
}

/** Logs the user out of Passport, and replaces the session with an empty one, as `request.logout` does. */
export async function endPassportSession(request: Request): Promise<void> {
  const { session, _userProperty: userProperty = 'user' } = request as PassportRequest;
  linkByRequest.delete(request);
  Object.assign(request, { [userProperty]: undefined });
  if (!session) return;
  delete session.passport;
  delete session.signetLogin;
  if (!session.regenerate) return;
  const error = await new Promise((resolve) => session.regenerate?.(resolve));
  if (error) throw new Error('The session store could not end the session.', { cause: error });
}
