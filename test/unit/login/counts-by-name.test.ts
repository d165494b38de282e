import { expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../../src/util/limits.js';
import { PasswordAttempt } from '../../../src/authn/password/throttle.js';
import { MemoryStore } from '../../../src/store/memory/store.js';

/**
 * Returns a function that makes one password attempt, in which each of `sources` user sources counts the attempt by
 * login name, as for an unknown user. That function returns 'tried', or the error code if the attempt is refused.
 */
function attemptWithLimits(limits) {
  const throttle = { windowSeconds: 900, attemptsPerAccount: 1000, attemptsPerAddress: 1000, attemptsInARow: 1000 };
  const idp = { id: 'idp', throttle: { ...throttle, ...limits } };
  const browser = { address: '127.0.0.1', cookie: () => undefined, setCookie: () => undefined };
  const requestContext = { store: new MemoryStore(DEFAULT_LIMITS, Date.now), browser, now: Date.now() };
  return async (name: string, { sources = 1, isRight = false } = {}) => {
    const attempt = new PasswordAttempt(idp, name, requestContext);
    try {
      await attempt.begin();
      for (let count = 0; count < sources; count++) await attempt.countByAccount(name);
      if (isRight) await attempt.succeed({ id: name, attributes: {} });
      return 'tried';
    } catch (thrown) {
      return thrown.code;
    }
  };
}

test('a login name that is unknown to two user sources is throttled no sooner than an existing user', async () => {
  const attempt = attemptWithLimits({ attemptsPerAccount: 4 });
  const outcomes = [];
  while (outcomes.length < 5) outcomes.push(await attempt('nobody', { sources: 2 }));
  expect(outcomes).toEqual([...Array(4).fill('tried'), 'LOGIN_THROTTLED']);
});

test.each([
  ['alice', 'tried'],
  ['álice', 'PASSWORD_ATTEMPTS_EXHAUSTED'],
])(
  'after wrong passwords for alice and a successful login as %s, further guesses for alice give %s',
  async (name, outcome) => {
    const attempt = attemptWithLimits({ attemptsInARow: 3 });
    for (const each of ['alice', 'alice']) await attempt(each);
    expect([await attempt(name, { isRight: true }), await attempt('alice'), await attempt('alice')]).toEqual([
      'tried',
      'tried',
      outcome,
    ]);
  },
);
