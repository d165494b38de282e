import { recordEvent } from '../../saml/audit.js';
import type { RequestContext } from '../../saml/context.js';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import { type AuthnEndpoint, bestLocalContext } from '../endpoint.js';
import type { AuthnResult, LoginMethod } from '../login-method.js';
import { meetsRequirements } from '../requirements.js';
import { type ConfiguredSource, DEMO_USER, type PasswordSource, type User } from '../sources/source.js';
import type { PasswordQueues } from './queues.js';
import { PasswordAttempt } from './throttle.js';

export interface PasswordCredentials {
  readonly username: string;
  readonly password: string;
}

export const MAX_CREDENTIAL_LENGTH = 1024;

export function passwordMethod(idp: AuthnEndpoint): LoginMethod {
  return {
    // The requirements are tested against the strongest login that starts with a password. Its `instant` is irrelevant.
    canSatisfy: (requirements) => meetsRequirements(idp, requirements, { instant: 0, ...bestLocalContext(idp) }),
    loginOption: () => ({ kind: 'password' }),
  };
}

/**
 * Returns the password sources in the order in which to try them. A users file that contains the name comes first, so
 * that its user never waits for a directory that is down.
 */
function sourcesInOrder({ users }: AuthnEndpoint, name: string): ConfiguredSource<PasswordSource>[] {
  const rank = ({ source }: ConfiguredSource<PasswordSource>): number => (source.hasName?.(name) ? 0 : 1);
  return users.passwordSources.toSorted((a, b) => rank(a) - rank(b));
}

const isSourceDown = ({ code }: SignetError): boolean => code === 'USER_SOURCE_UNAVAILABLE' || code === 'SERVER_BUSY';

/**
 * Returns the user from the first source that accepts the password. A source that is down does not prevent the others
 * from being tried.
 */
async function checkPassword(
  idp: AuthnEndpoint,
  name: string,
  password: string,
  queues: PasswordQueues,
  context: RequestContext,
): Promise<User> {
  // The attempt counts towards the limits on wrong passwords before the password is checked. The `finally` block undoes
  // that unless the password proves to be wrong.
  const attempt = new PasswordAttempt(idp, name, context);
  const sources = sourcesInOrder(idp, name);
  const failures: SignetError[] = [];
  let countsAsWrong = false;
  try {
    for (const configured of sources) {
      const { source } = configured;
      const trySource = (): Promise<User | undefined> =>
        attempt.begin().then(() => source.authenticate(name, password, attempt.countByAccount));
      const result =
        (await queues.run(source, idp.throttle, trySource).catch(signetErrorOrRethrow)) ??
        new SignetError('CREDENTIALS_INVALID');
      if (!(result instanceof SignetError)) {
        countsAsWrong = false;
        // The demo user's password is public, so only a server on loopback accepts it. The check uses the name and
        // password, because a copy of the demo entry in the users file may lack the `demo` flag.
        if (result.id === DEMO_USER.name && password === DEMO_USER.password && !idp.allowsDemoUser)
          throw new SignetError('DEMO_USER_REFUSED');
        const user = idp.users.qualifyUser(configured, result);
        recordEvent(context, { event: 'authentication', user: user.id, method: 'password' });
        await attempt.succeed(user);
        return user;
      }
      const isWrong = result.publicCode === 'CREDENTIALS_INVALID';
      if (!isWrong && !isSourceDown(result)) throw result;
      failures.push(result);
      // A rejection by a source that is known not to have this name says nothing about the password. A source without
      // `hasName` cannot tell, so its rejection counts.
      countsAsWrong ||= isWrong && source.hasName?.(name) !== false;
    }
    // If no source is down, the password was wrong. During an outage, the password may be correct at the unavailable
    // source, so `countsAsWrong` keeps the value from the loop.
    const outage = failures.find(isSourceDown);
    countsAsWrong ||= !outage;
    // A specific error is preferred to CREDENTIALS_INVALID, so that the log has the cause. Except for an outage, the
    // user sees every one of these errors as a wrong password.
    throw (
      outage ?? failures.find(({ code }) => code !== 'CREDENTIALS_INVALID') ?? new SignetError('CREDENTIALS_INVALID')
    );
  } finally {
    if (!countsAsWrong) await attempt.uncount();
  }
}

export async function verifyPasswordLogin(
  idp: AuthnEndpoint,
  { username, password }: PasswordCredentials,
  queues: PasswordQueues,
  context: RequestContext,
): Promise<AuthnResult> {
  // The name is trimmed, because phone keyboards add a space after a word.
  const name = username.trim();
  if (name.length > MAX_CREDENTIAL_LENGTH || password.length > MAX_CREDENTIAL_LENGTH)
    throw new SignetError('CREDENTIALS_INVALID');
  const user = await checkPassword(idp, name, password, queues, context);
  return {
    user,
    authentication: { instant: context.now, contextClass: idp.passwordContext, passwordVersion: user.passwordVersion },
  };
}
