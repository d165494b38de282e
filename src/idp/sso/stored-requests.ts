import { pendingRetention, type RequestContext } from '../../saml/context.js';
import { Table } from '../../store/tables.js';
import { randomToken } from '../../util/tokens.js';
import type { IdpEndpoint } from '../endpoint.js';
import type { LoginRequest } from './authn-request.js';

/**
 * AuthnRequests and IdP-initiated requests that wait for a login. Each has its own record, so that browser tabs do not
 * disturb each other. The table's name is part of the stored keys, so the name cannot change.
 */
const requests = new Table<LoginRequest>('login');

const write = (idp: IdpEndpoint, handle: string, request: LoginRequest, context: RequestContext): Promise<void> =>
  requests.put(context.store, [idp.id, handle], request, pendingRetention(idp, request.sp, context));

/** Stores a request while the user logs in, and returns its handle, the random ID that login URLs and forms carry. */
export async function storeRequest(idp: IdpEndpoint, request: LoginRequest, context: RequestContext): Promise<string> {
  const handle = randomToken();
  await write(idp, handle, { ...request, heldAt: context.now }, context);
  return handle;
}

export const storedRequest = (
  idp: IdpEndpoint,
  handle: string,
  { store }: RequestContext,
): Promise<LoginRequest | undefined> => requests.get(store, [idp.id, handle]);

/**
 * Records that a request has been answered, for two reasons. The browser's Back button must not cause a second
 * Response, which the SP would refuse, and one login must not satisfy ForceAuthn twice. The write is skipped if the
 * request has no ForceAuthn and the client is a program (`isNavigating` is false), which has no Back button.
 */
export async function markAnswered(
  idp: IdpEndpoint,
  handle: string,
  request: LoginRequest,
  context: RequestContext,
): Promise<void> {
  if (context.browser.isNavigating || request.forceAuthn)
    await write(idp, handle, { ...request, isAnswered: true }, context);
}
