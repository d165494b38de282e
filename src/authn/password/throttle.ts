import type { RequestContext } from '../../saml/context.js';
import { userQuotaOwner } from '../../store/quotas.js';
import type { Key, Store } from '../../store/store.js';
import { Keyspace, Table } from '../../store/tables.js';
import { SignetError } from '../../util/errors.js';
import { networkOf } from '../../util/networks.js';
import { randomToken } from '../../util/tokens.js';
import type { AuthnEndpoint } from '../endpoint.js';
import { type AttemptedAccount, type BeforeAttempt, type User, withoutDomain } from '../sources/source.js';

/**
 * The counters of password attempts. Each attempt is counted both by the name that was entered and by the account that
 * the user source found for it. The counter IDs are stored, so their strings must not change: 'account' starts the ID
 * of either count, 'known' replaces it for a browser that has logged in before, and 'identity' marks the count by
 * account.
 */
const attemptCounters = new Keyspace('attempts');
/**
 * A known browser is one that has logged in under a user name before, and has a `device` cookie to show it. Known
 * browsers have separate counters, so that guesses from elsewhere cannot lock them out.
 */
const knownBrowsers = new Table<true>('known-browser');
const KNOWN_FOR_SECONDS = 30 * 86_400;

/**
 * Returns the form under which a user name is counted. Directories ignore case, spacing, invisible characters and a
 * DOMAIN\ prefix, so all such variants of a name must share a counter.
 */
const normalizeName = (name: string): string =>
  withoutDomain(name)
    .normalize('NFKD')
    .toLowerCase()
    .replace(/[\s\p{C}\p{M}\p{Default_Ignorable_Code_Point}]/gu, '');

const DAY_MS = 86_400_000;

/**
 * The counters of consecutive wrong passwords for existing accounts. The store limits their number separately from the
 * other counters, so that a flood of invented names cannot evict them.
 */
const accountFailureCounters = new Keyspace('wrong-passwords');

/**
 * Returns the part of a counter's ID that identifies the account. It is the same for all names of an account, and
 * changes with the password, so that a new password starts a new count. Here and below, `account` is a string, the
 * entered name, if the user source could not identify an account.
 */
const counterIdOf = (account: AttemptedAccount): string[] =>
  typeof account === 'string'
    ? ['name', normalizeName(account)]
    : [account.immutableId ?? '', account.passwordVersion ?? ''];

/**
 * Returns the key of the counter of consecutive wrong passwords. Known browsers have a separate counter, so that an
 * attacker cannot lock them out.
 */
function consecutiveFailuresKey(account: AttemptedAccount, isKnownBrowser: boolean): Key {
  const id = [isKnownBrowser ? 'known in a row' : 'in a row', ...counterIdOf(account)];
  // The quota owner has an empty endpoint ID, because this count is shared by all IdPs.
  return typeof account === 'string'
    ? attemptCounters.key(id)
    : accountFailureCounters.key(id, userQuotaOwner('', account.immutableId ?? ''));
}

/**
 * Returns the key of the counter for one exact spelling of a name at this IdP. It records how many failures that
 * spelling has added to the count for the normalised name, so that `clearWrongPasswords` can subtract them.
 */
const exactNameKey = (idp: AuthnEndpoint, name: string, isKnownBrowser: boolean): Key =>
  attemptCounters.key([isKnownBrowser ? 'known spelling' : 'spelling', idp.id, name]);

/**
 * Resets the count of consecutive wrong passwords after the account's owner has authenticated. A count by name is
 * shared with similar names, which may be other people's, so only this exact name's failures are subtracted.
 */
export async function clearWrongPasswords(
  idp: AuthnEndpoint,
  account: AttemptedAccount,
  { store, now }: RequestContext,
): Promise<void> {
  await Promise.all(
    [true, false].map(async (isKnownBrowser) => {
      const key = consecutiveFailuresKey(account, isKnownBrowser);
      if (typeof account !== 'string') return store.delete(key);
      const exactNameFailures = Number((await store.take(exactNameKey(idp, account, isKnownBrowser))) ?? 0);
      if (exactNameFailures > 0) await store.increment(key, -exactNameFailures, now + DAY_MS);
    }),
  );
}

/** Clears the counts of wrong passwords for a user, both by name and by account. Returns false if no count existed. */
export async function unlock(idp: AuthnEndpoint, name: string, user: User | undefined, store: Store): Promise<boolean> {
  const accounts: AttemptedAccount[] = user ? [name, user] : [name];
  const windowCounterIds = [[normalizeName(name)], ...accounts.map((account) => ['identity', ...counterIdOf(account)])];
  const keys = [
    ...windowCounterIds.flatMap((id) => ['account', 'known'].map((kind) => attemptCounters.key([kind, idp.id, ...id]))),
    ...accounts.flatMap((account) =>
      [true, false].map((isKnownBrowser) => consecutiveFailuresKey(account, isKnownBrowser)),
    ),
    ...[true, false].map((isKnownBrowser) => exactNameKey(idp, name, isKnownBrowser)),
  ];
  return (await Promise.all(keys.map((key) => store.take(key)))).some((count) => count !== undefined);
}

/**
 * One password attempt. It is counted before the password is checked, so that parallel guesses cannot exceed the limit.
 */
export class PasswordAttempt {
  /** The counters that this attempt has incremented, and that `uncount` decrements again. */
  private readonly counted: Key[] = [];
  /** The value of the browser's `device` cookie. */
  private readonly device?: string;
  private isKnownBrowser = false;
  /** The account that the most recently tried user source found for the name. */
  private account?: AttemptedAccount;
  private begun?: Promise<void>;
  private hasCountedNameWithoutAccount = false;

  constructor(
    private readonly idp: AuthnEndpoint,
    private readonly name: string,
    private readonly context: RequestContext,
  ) {
    this.device = context.browser.cookie(idp, 'device');
  }

  /** Counts the attempt by client and by entered name. It does so only once, however many sources are tried. */
  begin(): Promise<void> {
    return (this.begun ??= this.countClientAndName());
  }

  /** Counts the attempt by account, so that all of an account's aliases share one counter. */
  readonly countByAccount: BeforeAttempt = async (account) => {
    this.account = account;
    // A name without an account is counted only once, however many sources report it. Otherwise it would be throttled
    // sooner than a real user, which would reveal that it has no account.
    if (typeof account === 'string' && this.hasCountedNameWithoutAccount) return this.waitAsIfCounting();
    this.hasCountedNameWithoutAccount ||= typeof account === 'string';
    await this.countInWindow('identity', ...counterIdOf(account));
    await this.countConsecutiveFailure(account);
  };

  /** Undoes the counting. Call it for every outcome except a wrong password. */
  async uncount(): Promise<void> {
    await Promise.all(this.counted.splice(0).map((key) => this.context.store.increment(key, -1, this.windowEnd)));
  }

  /** Records that the password was correct: it undoes the counting, and makes the browser a known browser. */
  async succeed(user: User): Promise<void> {
    await this.uncount();
    await Promise.all([this.rememberBrowser(user), clearWrongPasswords(this.idp, this.account ?? user, this.context)]);
  }

  /**
   * Makes this browser a known browser for the entered name. The cookie gets a new value each time, so that a value
   * that an attacker has planted never identifies a known browser.
   */
  private async rememberBrowser(user: User): Promise<void> {
    const {
      idp,
      name,
      device = '',
      context: { store, browser, now },
    } = this;
    const token = randomToken();
    if (this.isKnownBrowser) await knownBrowsers.delete(store, [idp.id, name, device]);
    await knownBrowsers.put(store, [idp.id, name, token], true, {
      expiresAt: now + KNOWN_FOR_SECONDS * 1000,
      quotaOwner: userQuotaOwner(idp.id, user.id),
    });
    browser.setCookie(idp, 'device', token, KNOWN_FOR_SECONDS);
  }

  /**
   * Makes two writes to the store that change no count. Counting an account takes two writes in turn, and a name that
   * no source has must not be refused sooner than one that a source has.
   */
  private async waitAsIfCounting(): Promise<void> {
    for (const key of this.counted.slice(0, 2)) await this.context.store.increment(key, 0, this.windowEnd);
  }

  private get windowEnd(): number {
    return this.context.now + this.idp.throttle.windowSeconds * 1000;
  }

  private async countClientAndName(): Promise<void> {
    const {
      idp,
      name,
      device = '',
      context: { store, browser },
    } = this;
    // A browser is known for the exact name only. With the normalised name, the owner of a similar name could make
    // their browser known for another user's account.
    this.isKnownBrowser = device !== '' && (await knownBrowsers.get(store, [idp.id, name, device])) === true;
    if (this.isKnownBrowser) await this.count('browser', ['browser', device], idp.throttle.attemptsPerAccount);
    else await this.count('address', ['address', networkOf(browser.address)], idp.throttle.attemptsPerAddress);
    // The attempt is also counted by name, so that a name is throttled in the same way whether or not it has an
    // account.
    await this.countInWindow(normalizeName(name));
  }

  /**
   * Counts the attempt against an account's limit for the time window. The account's known browsers each have a limit
   * of their own, but also share a doubled limit here, because someone who once knew the password may have made any
   * number of browsers known.
   */
  private countInWindow(...account: string[]): Promise<void> {
    const { id, throttle } = this.idp;
    return this.isKnownBrowser
      ? this.count('account’s known browsers', ['known', id, ...account], 2 * throttle.attemptsPerAccount)
      : this.count('account', ['account', id, ...account], throttle.attemptsPerAccount);
  }

  /**
   * Enforces the limit on consecutive wrong passwords of NIST SP 800-63B, 5.2.2. The error looks like a wrong password,
   * because it would otherwise reveal that the account exists.
   */
  private async countConsecutiveFailure(account: AttemptedAccount): Promise<void> {
    const { store, now } = this.context;
    const limit = this.idp.throttle.attemptsInARow;
    const key = consecutiveFailuresKey(account, this.isKnownBrowser);
    // A count by name expires sooner, because a new password cannot clear it.
    const expiresAt = now + (typeof account === 'string' ? 1 : 30) * DAY_MS;
    const increment = async (counter: Key): Promise<number> => {
      const count = await store.increment(counter, 1, expiresAt);
      this.counted.push(counter);
      return count;
    };
    // A name's two counters are written at once, so that a name without an account waits no longer for the store.
    const [attempts] = await Promise.all([
      increment(key),
      typeof account === 'string' && increment(exactNameKey(this.idp, account, this.isKnownBrowser)),
    ]);
    if (attempts <= limit) return;
    const senders = this.isKnownBrowser
      ? 'browsers that have logged in to it'
      : 'browsers that have never logged in to it';
    throw new SignetError(
      'PASSWORD_ATTEMPTS_EXHAUSTED',
      `This account has had ${limit} wrong passwords in a row from ${senders}, so the password was not tried.`,
    ).disguisedAs('CREDENTIALS_INVALID');
  }

  /** Increments a counter, and throws if it exceeds the limit. `subject` tells the error what was counted. */
  private async count(subject: string, id: string[], limit: number): Promise<void> {
    const key = attemptCounters.key(id);
    const attempts = await this.context.store.increment(key, 1, this.windowEnd);
    this.counted.push(key);
    if (attempts > limit)
      throw new SignetError(
        'LOGIN_THROTTLED',
        `There have been ${limit} wrong passwords for this ${subject} within ${this.idp.throttle.windowSeconds} seconds.`,
      );
  }
}
