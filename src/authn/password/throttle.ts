import type { RequestContext } from '../../saml/context.js';
import { userQuotaOwner } from '../../store/quotas.js';
import type { Key, Store } from '../../store/store.js';
import { Keyspace, Table } from '../../store/tables.js';
import { SignetError } from '../../util/errors.js';
import { networkOf } from '../../util/networks.js';
import { randomToken } from '../../util/tokens.js';
import type { AuthnEndpoint } from '../endpoint.js';
import { type AttemptedAccount, type BeforeAttempt, type User, withoutDomain } from '../sources/source.js';

const counters = new Keyspace('attempts');
/**
 * Browsers that have logged in to an account. They have their own counters, so that guesses from elsewhere cannot lock
 * them out.
 */
const knownBrowsers = new Table<true>('known-browser');
const KNOWN_FOR_SECONDS = 30 * 86_400;

/**
 * Directories ignore case, spacing, invisible characters and a DOMAIN\ prefix, so all such variants of a name share a
 * counter.
 */
const normalizeName = (name: string): string =>
  withoutDomain(name)
    .normalize('NFKD')
    .toLowerCase()
    .replace(/[\s\p{C}\p{M}\p{Default_Ignorable_Code_Point}]/gu, '');

const DAY_MS = 86_400_000;

/**
 * An existing account's count is in a pool that anonymous requests cannot fill, so that a flood of invented names
 * cannot evict it.
 */
const wrongPasswords = new Keyspace('wrong-passwords');

/** All names of an account share one counter ID, and a new password gives the account a new one. */
const identityOf = (account: AttemptedAccount): string[] =>
  typeof account === 'string'
    ? ['name', normalizeName(account)]
    : [account.immutableId ?? '', account.passwordVersion ?? ''];

/**
 * Returns the counter of consecutive wrong passwords. Known browsers have their own, so that an attacker cannot lock
 * them out.
 */
function consecutiveFailuresKey(account: AttemptedAccount, isKnownBrowser: boolean): Key {
  const id = [isKnownBrowser ? 'known in a row' : 'in a row', ...identityOf(account)];
  return typeof account === 'string'
    ? counters.key(id)
    : wrongPasswords.key(id, userQuotaOwner('', account.immutableId ?? ''));
}

/**
 * Returns the counter of the failures that this exact name added, at this IdP, to the count for its normalised name.
 */
const exactNameKey = (idp: AuthnEndpoint, name: string, isKnownBrowser: boolean): Key =>
  counters.key([isKnownBrowser ? 'known spelling' : 'spelling', idp.id, name]);

/**
 * Resets the count of consecutive wrong passwords after the owner has authenticated. A count by name is shared with
 * similar names, which may be other people's, so only this exact name's failures are subtracted.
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
      const ownFailures = Number((await store.take(exactNameKey(idp, account, isKnownBrowser))) ?? 0);
      if (ownFailures > 0) await store.increment(key, -ownFailures, now + DAY_MS);
    }),
  );
}

/** Clears every count against a user, by name and by identity. Returns false if there was none. */
export async function unlock(idp: AuthnEndpoint, name: string, user: User | undefined, store: Store): Promise<boolean> {
  const accounts: AttemptedAccount[] = user ? [name, user] : [name];
  const inWindow = [[normalizeName(name)], ...accounts.map((account) => ['identity', ...identityOf(account)])];
  const keys = [
    ...inWindow.flatMap((id) => ['account', 'known'].map((kind) => counters.key([kind, idp.id, ...id]))),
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
  private readonly counted: Key[] = [];
  private readonly device?: string;
  private isKnown = false;
  /** The account that the latest source tried. */
  private account?: AttemptedAccount;
  private begun?: Promise<void>;
  private hasCountedName = false;

  constructor(
    private readonly idp: AuthnEndpoint,
    private readonly name: string,
    private readonly context: RequestContext,
  ) {
    this.device = context.browser.cookie(idp, 'device');
  }

  /** Counts the attempt once, however many sources are tried. */
  begin(): Promise<void> {
    return (this.begun ??= this.countClient());
  }

  /** Counts the attempt by account, so that all of an account's aliases share one counter. */
  readonly countIdentity: BeforeAttempt = async (account) => {
    this.account = account;
    // An unknown name is counted only once. Otherwise it would be throttled sooner than a real user, which would reveal
    // that it has no account.
    if (typeof account === 'string' && this.hasCountedName) return;
    this.hasCountedName ||= typeof account === 'string';
    await this.countAccount('identity', ...identityOf(account));
    await this.countConsecutiveFailure(account);
  };

  /** Undoes the counting. Call it for every outcome except a wrong password. */
  async uncount(): Promise<void> {
    await Promise.all(this.counted.splice(0).map((key) => this.context.store.increment(key, -1, this.windowEnd)));
  }

  /** Call it when the password was correct. */
  async succeed(user: User): Promise<void> {
    await this.uncount();
    await Promise.all([this.rememberBrowser(user), clearWrongPasswords(this.idp, this.account ?? user, this.context)]);
  }

  /** The cookie gets a new value each time, so that a value that an attacker planted never becomes a known browser. */
  private async rememberBrowser(user: User): Promise<void> {
    const {
      idp,
      name,
      device = '',
      context: { store, browser, now },
    } = this;
    const token = randomToken();
    if (this.isKnown) await knownBrowsers.delete(store, [idp.id, name, device]);
    await knownBrowsers.put(store, [idp.id, name, token], true, {
      expiresAt: now + KNOWN_FOR_SECONDS * 1000,
      quotaOwner: userQuotaOwner(idp.id, user.id),
    });
    browser.setCookie(idp, 'device', token, KNOWN_FOR_SECONDS);
  }

  private get windowEnd(): number {
    return this.context.now + this.idp.throttle.windowSeconds * 1000;
  }

  private async countClient(): Promise<void> {
    const {
      idp,
      name,
      device = '',
      context: { store, browser },
    } = this;
    // The exact name is used. With the normalised name, the owner of a similar name could become known for another's
    // account.
    this.isKnown = device !== '' && (await knownBrowsers.get(store, [idp.id, name, device])) === true;
    if (this.isKnown) await this.count('browser', ['browser', device], idp.throttle.attemptsPerAccount);
    else await this.count('address', ['address', networkOf(browser.address)], idp.throttle.attemptsPerAddress);
    // The attempt is also counted by name, so that a name without an account behaves the same.
    await this.countAccount(normalizeName(name));
  }

  /**
   * Known browsers also share a limit, because someone who once knew the password may have registered any number of
   * them.
   */
  private countAccount(...account: string[]): Promise<void> {
    const { id, throttle } = this.idp;
    return this.isKnown
      ? this.count('account’s known browsers', ['known', id, ...account], 2 * throttle.attemptsPerAccount)
      : this.count('account', ['account', id, ...account], throttle.attemptsPerAccount);
  }

  /**
   * Enforces the cap of NIST SP 800-63B, 5.2.2. The error looks like a wrong password, because it would otherwise
   * reveal that the account exists.
   */
  private async countConsecutiveFailure(account: AttemptedAccount): Promise<void> {
    const { store, now } = this.context;
    const limit = this.idp.throttle.attemptsInARow;
    const key = consecutiveFailuresKey(account, this.isKnown);
    // A count by name expires sooner, because a new password cannot clear it.
    const attempts = await store.increment(key, 1, now + (typeof account === 'string' ? 1 : 30) * DAY_MS);
    this.counted.push(key);
    if (typeof account === 'string') {
      const spelling = exactNameKey(this.idp, account, this.isKnown);
      await store.increment(spelling, 1, now + DAY_MS);
      this.counted.push(spelling);
    }
    if (attempts <= limit) return;
    const senders = this.isKnown ? 'browsers that have logged in to it' : 'browsers that have never logged in to it';
    throw new SignetError(
      'PASSWORD_ATTEMPTS_EXHAUSTED',
      `This account has had ${limit} wrong passwords in a row from ${senders}, so the password was not tried.`,
    ).disguisedAs('CREDENTIALS_INVALID');
  }

  private async count(what: string, id: string[], limit: number): Promise<void> {
    const key = counters.key(id);
    const attempts = await this.context.store.increment(key, 1, this.windowEnd);
    this.counted.push(key);
    if (attempts > limit)
      throw new SignetError(
        'LOGIN_THROTTLED',
        `There have been ${limit} wrong passwords for this ${what} within ${this.idp.throttle.windowSeconds} seconds.`,
      );
  }
}
