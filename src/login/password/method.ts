import type { Queue } from '../../base/queue.js';
import type { IdpEndpoint } from '../../config/model.js';
import { refusal, SignetError } from '../../errors.js';
import { bestOwnContext } from '../../idp/plan.js';
import { recordEvent } from '../../saml/audit.js';
import type { Exchange } from '../../saml/exchange.js';
import type { Listed } from '../../users/directory.js';
import { DEMO_USER, type PasswordSource, type User } from '../../users/source.js';
import { wouldReach } from '../goal.js';
import type { LoginMethod, Proof } from '../method.js';
import { Attempt } from './throttle.js';

/** One queue for each kind of source, so that a slow directory does not hold up file users. */
export type PasswordQueues = Readonly<Record<PasswordSource['kind'], Queue>>;

export interface TypedPassword {
  readonly username: string;
  readonly password: string;
}

const CONCURRENT_DIRECTORY_LOGINS = 8;
export const MAX_CREDENTIAL_LENGTH = 1024;

export function passwordMethod(idp: IdpEndpoint): LoginMethod {
  return {
    canReach: (goal) => wouldReach(idp, goal, { instant: 0, ...bestOwnContext(idp) }),
    offer: () => ({ kind: 'password' }),
  };
}

/** A file that has the name comes first, so that its user never waits for a directory that is down. */
function inTurn({ users }: IdpEndpoint, name: string): Listed<PasswordSource>[] {
  const rank = ({ source }: Listed<PasswordSource>): number => (source.hasName?.(name) ? 0 : 1);
  return users.withPasswords.toSorted((a, b) => rank(a) - rank(b));
}

const isSourceDown = ({ code }: SignetError): boolean => code === 'USER_SOURCE_UNAVAILABLE' || code === 'SERVER_BUSY';

/** The user of the first source that takes the password. One that is down does not keep the others from being asked. */
async function authenticate(
  idp: IdpEndpoint,
  name: string,
  password: string,
  queues: PasswordQueues,
  exchange: Exchange,
): Promise<User> {
  const attempt = new Attempt(idp, name, exchange);
  const sources = inTurn(idp, name);
  const failures: SignetError[] = [];
  let isGuess = false;
  try {
    for (const listed of sources) {
      const { source } = listed;
      const concurrency = source.kind === 'file' ? idp.throttle.concurrentHashes : CONCURRENT_DIRECTORY_LOGINS;
      const ask = (): Promise<User | undefined> =>
        attempt.begin().then(() => source.authenticate(name, password, attempt.countIdentity));
      const answer =
        (await queues[source.kind].run(concurrency, ask).catch(refusal)) ?? new SignetError('CREDENTIALS_INVALID');
      if (!(answer instanceof SignetError)) {
        isGuess = false;
        // The users file marks her, but a copy of her entry may have lost the mark.
        if (answer.id === DEMO_USER.name && password === DEMO_USER.password && !idp.allowsDemoUser)
          throw new SignetError('DEMO_USER_REFUSED');
        const user = idp.users.adopt(listed, answer);
        recordEvent(exchange, { event: 'authentication', user: user.id, method: 'password' });
        await attempt.succeed(user);
        return user;
      }
      const isWrong = answer.publicCode === 'CREDENTIALS_INVALID';
      if (!isWrong && !isSourceDown(answer)) throw answer;
      failures.push(answer);
      isGuess ||= isWrong && source.hasName?.(name) !== false;
    }
    // While a source is down, its users’ right passwords must not be counted against them.
    const outage = failures.find(isSourceDown);
    isGuess ||= !outage;
    throw (
      outage ?? failures.find(({ code }) => code !== 'CREDENTIALS_INVALID') ?? new SignetError('CREDENTIALS_INVALID')
    );
  } finally {
    if (!isGuess) await attempt.takeBack();
  }
}

export async function provePassword(
  idp: IdpEndpoint,
  { username, password }: TypedPassword,
  queues: PasswordQueues,
  exchange: Exchange,
): Promise<Proof> {
  // Phone keyboards add a space after a word.
  const name = username.trim();
  if (name.length > MAX_CREDENTIAL_LENGTH || password.length > MAX_CREDENTIAL_LENGTH)
    throw new SignetError('CREDENTIALS_INVALID');
  const user = await authenticate(idp, name, password, queues, exchange);
  return {
    user,
    authentication: { instant: exchange.now, contextClass: idp.passwordContext, passwordVersion: user.passwordVersion },
  };
}
