import { networkOf } from '../../base/networks.js';
import { randomToken } from '../../base/tokens.js';
import type { IdpEndpoint } from '../../config/model.js';
import { SignetError } from '../../errors.js';
import type { Exchange } from '../../saml/exchange.js';
import { userHolder } from '../../store/shares.js';
import type { Key } from '../../store/store.js';
import { Keyspace, Table } from '../../store/tables.js';
import { type BeforeAttempt, type User, withoutDomain } from '../../users/source.js';

const counters = new Keyspace('attempts');
/** Browsers that have logged in to an account. They count by themselves, so guessing elsewhere cannot lock them out. */
const knownBrowsers = new Table<true>('known-browser');
const KNOWN_FOR_SECONDS = 30 * 86_400;

/** Directories ignore case, spacing and invisible characters, and a DOMAIN\ in front, so all such spellings share a counter. */
const accountOf = (name: string): string =>
  withoutDomain(name)
    .normalize('NFKD')
    .toLowerCase()
    .replace(/[\s\p{C}\p{M}\p{Default_Ignorable_Code_Point}]/gu, '');

/** One try of a password. It is counted before it is made, so that parallel guesses cannot slip past the limit. */
export class Attempt {
  private readonly counted: Key[] = [];
  private readonly device?: string;
  private isKnown = false;
  private begun?: Promise<void>;

  constructor(
    private readonly idp: IdpEndpoint,
    private readonly name: string,
    private readonly exchange: Exchange,
  ) {
    this.device = exchange.browser.cookie(idp, 'device');
  }

  /** Counts once, however many sources are tried. */
  begin(): Promise<void> {
    return (this.begun ??= this.countSender());
  }

  /** By identity, which all the aliases of an account share. */
  readonly countIdentity: BeforeAttempt = (lastingId) => this.countAccount('identity', lastingId);

  /** For every outcome but a wrong password. */
  async takeBack(): Promise<void> {
    await Promise.all(this.counted.map((key) => this.exchange.store.increment(key, -1, this.windowEnd)));
  }

  /** A new value each time, so that one planted in the browser never becomes known. */
  async rememberBrowser(user: User): Promise<void> {
    const {
      idp,
      name,
      device = '',
      exchange: { store, browser, now },
    } = this;
    const token = randomToken();
    if (this.isKnown) await knownBrowsers.delete(store, [idp.id, name, device]);
    await knownBrowsers.put(store, [idp.id, name, token], true, {
      expiresAt: now + KNOWN_FOR_SECONDS * 1000,
      holder: userHolder(idp.id, user.id),
    });
    browser.setCookie(idp, 'device', token, KNOWN_FOR_SECONDS);
  }

  private get windowEnd(): number {
    return this.exchange.now + this.idp.throttle.windowSeconds * 1000;
  }

  private async countSender(): Promise<void> {
    const {
      idp,
      name,
      device = '',
      exchange: { store, browser },
    } = this;
    // The exact name: the folded one would let the owner of a similar name earn this for another's account.
    this.isKnown = device !== '' && (await knownBrowsers.get(store, [idp.id, name, device])) === true;
    if (this.isKnown) await this.count('browser', ['browser', device], idp.throttle.attemptsPerAccount);
    else await this.count('address', ['address', networkOf(browser.address)], idp.throttle.attemptsPerAddress);
    // By name too, so that a name with no account behaves the same.
    await this.countAccount(accountOf(name));
  }

  /** Whoever once knew the password may have collected any number of known browsers. */
  private countAccount(...account: string[]): Promise<void> {
    const { id, throttle } = this.idp;
    return this.isKnown
      ? this.count('account’s known browsers', ['known', id, ...account], 2 * throttle.attemptsPerAccount)
      : this.count('account', ['account', id, ...account], throttle.attemptsPerAccount);
  }

  private async count(what: string, id: string[], limit: number): Promise<void> {
    const key = counters.key(id);
    const attempts = await this.exchange.store.increment(key, 1, this.windowEnd);
    this.counted.push(key);
    if (attempts > limit)
      throw new SignetError(
        'LOGIN_THROTTLED',
        `There have been ${limit} wrong passwords for this ${what} within ${this.idp.throttle.windowSeconds} seconds.`,
      );
  }
}
