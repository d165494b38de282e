import { expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../../src/util/limits.js';
import { PasswordAttempt } from '../../../src/authn/password/throttle.js';
import { MemoryStore } from '../../../src/store/memory/store.js';

/** Tries a password for a name that each of so many sources counts as a mere name. Gives the code of any refusal. */
function tryingWith(limits) {
  const throttle = { windowSeconds: 900, attemptsPerAccount: 1000, attemptsPerAddress: 1000, attemptsInARow: 1000 };
  const idp = { id: 'idp', throttle: { ...throttle, ...limits } };
  const browser = { address: '127.0.0.1', cookie: () => undefined, setCookie: () => undefined };
  const exchange = { store: new MemoryStore(DEFAULT_LIMITS, Date.now), browser, now: Date.now() };
  return async (name: string, { sources = 1, isRight = false } = {}) => {
    const attempt = new PasswordAttempt(idp, name, exchange);
    try {
      await attempt.begin();
      for (let count = 0; count < sources; count++) await attempt.countIdentity(name);
      if (isRight) await attempt.succeed({ id: name, attributes: {} });
      return 'tried';
    } catch (thrown) {
      return thrown.code;
    }
  };
}

test('a name that two sources do not know is throttled no sooner than a user', async () => {
  const attempt = tryingWith({ attemptsPerAccount: 4 });
  const outcomes = [];
  while (outcomes.length < 5) outcomes.push(await attempt('nobody', { sources: 2 }));
  expect(outcomes).toEqual([...Array(4).fill('tried'), 'LOGIN_THROTTLED']);
});

test.each([
  ['alice', 'tried'],
  ['álice', 'PASSWORD_ATTEMPTS_EXHAUSTED'],
])('after wrong passwords for alice and a login as %s, further guesses are %s', async (name, outcome) => {
  const attempt = tryingWith({ attemptsInARow: 3 });
  for (const each of ['alice', 'alice']) await attempt(each);
  expect([await attempt(name, { isRight: true }), await attempt('alice'), await attempt('alice')]).toEqual([
    'tried',
    'tried',
    outcome,
  ]);
});
