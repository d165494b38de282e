import type { Request } from 'express';

/** Says on which Signet session a Passport session rests. It is stored in the application's session. */
export interface SessionLink {
  /** The name of the strategy. */
  readonly strategy: string;
  readonly endpoint: string;
  readonly issuer: string;
  readonly userId: string;
}

type Callback = (error?: unknown) => void;

/** The parts that Passport and the session middleware add to a request. */
interface PassportRequest {
  session?: { passport?: { user?: unknown }; signetLogin?: SessionLink; regenerate?(callback: Callback): void } | null;
  logIn?: (user: unknown, ...rest: unknown[]) => unknown;
  login?: PassportRequest['logIn'];
  _userProperty?: string;
}

export const hasSession = (request: Request): boolean => Boolean((request as PassportRequest).session);

export const sessionLinkOf = (request: Request): SessionLink | undefined =>
  (request as PassportRequest).session?.signetLogin;

const linkByRequest = new WeakMap<Request, SessionLink>();

/**
 * Stores the link whenever `request.logIn` is called in this request, whether by Passport or by the application. It
 * cannot be stored any earlier, because `logIn` replaces the session.
 */
export function linkAtLogIn(request: Request, link: SessionLink): void {
  const passportRequest = request as PassportRequest;
  const { logIn } = passportRequest;
  const isWrapped = linkByRequest.has(request);
  if (!logIn) return;
  linkByRequest.set(request, link);
  if (isWrapped) return;
  passportRequest.logIn = passportRequest.login = (user, ...rest) => {
    const done = rest.at(-1);
    if (typeof done !== 'function') return logIn.call(request, user, ...rest);
    return logIn.call(request, user, ...rest.slice(0, -1), (error?: unknown) => {
      const { session } = passportRequest;
      if (session?.passport?.user !== undefined) session.signetLogin = linkByRequest.get(request);
      (done as Callback)(error);
    });
  };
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
