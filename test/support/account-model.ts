import fc from 'fast-check';
import { expect } from 'vitest';
import type { Agent, Page } from './agent.js';
import { ASKS_FOR_FACTOR, send, SoftPasskey, submitWhere, visit, wiki } from './factors.js';
import { eventually } from './net.js';
import type { Site } from './site.js';

/** The admin operations on an account in one kind of user source. Each resolves once the server sees the change. */
export interface AccountAdmin {
  add(name: string, password: string): Promise<unknown>;
  remove(name: string): Promise<unknown>;
  setPassword(name: string, password: string): Promise<unknown>;
  setLocked?(name: string, isLocked: boolean): Promise<unknown>;
}

interface Browser {
  agent: Agent;
  session?: { passkey?: SoftPasskey };
  /** The second-factor page of a pending login. `isValid` is undefined when the model allows either outcome. */
  pending?: { page: Page; isValid?: boolean };
}

/**
 * A model of one account under `"required": "whenEnrolled"`. Each step acts on the running server and updates the state
 * that the server is expected to have.
 */
class AccountModel {
  private exists = false;
  private isLocked = false;
  private passwords = ['no password yet'];
  private readonly passkeys = new Set<SoftPasskey>();
  /** Every passkey that was ever enrolled, including those that have since been removed. */
  private readonly everEnrolled: SoftPasskey[] = [];
  private readonly browsers: Browser[];
  private readonly expectedLog: string[] = [];
  private readonly firstLine: number;

  constructor(
    private readonly site: Site,
    private readonly admin: AccountAdmin,
    private readonly name: string,
  ) {
    this.browsers = [0, 1, 2].map(() => ({ agent: site.agent() }));
    this.firstLine = site.events.length;
  }

  private get canLogIn() {
    return this.exists && !this.isLocked;
  }

  private log(event: string, ...details: (string | undefined)[]) {
    this.expectedLog.push([event, this.name, ...details].filter(Boolean).join(' '));
  }

  private expectLogin(browser: Browser, page: Page, isExpected: boolean, passkey?: SoftPasskey) {
    expect(page.message?.to, 'the assertion').toBe(isExpected ? wiki.acs : undefined);
    if (!isExpected) return;
    Object.assign(browser, { session: { passkey }, pending: undefined });
    this.log('login', 'wiki', passkey && 'passkey');
  }

  private dropPending(isValid: boolean | undefined) {
    for (const { pending } of this.browsers) if (pending && pending.isValid !== false) pending.isValid = isValid;
  }

  private endEverything() {
    for (const browser of this.browsers) browser.session = undefined;
    this.dropPending(false);
  }

  private newBrowser(at: number) {
    return (this.browsers[at] = { agent: this.site.agent() } as Browser);
  }

  private pick<T>(items: T[], choice: number): T | undefined {
    return items[choice % items.length];
  }

  async password(at: number, choice: number) {
    const browser = this.newBrowser(at);
    const password = this.passwords.at(choice % 4 === 0 ? -2 : -1) ?? 'wrong';
    const page = await send(browser.agent, await visit(this.site, browser.agent), { username: this.name, password });
    const isPasswordAccepted = this.canLogIn && password === this.passwords.at(-1);
    const needsFactor = isPasswordAccepted && this.passkeys.size > 0;
    if (isPasswordAccepted) this.log('authentication', 'password', needsFactor ? '(second factor)' : '(nothing)');
    expect(page.heading === ASKS_FOR_FACTOR).toBe(needsFactor);
    if (needsFactor) browser.pending = { page, isValid: true };
    this.expectLogin(browser, page, isPasswordAccepted && !needsFactor);
  }

  async secondFactor(_: number, choice: number) {
    const browser = this.browsers.find(({ pending }) => pending);
    const passkey = this.pick(this.everEnrolled, choice);
    if (!browser || !passkey) return;
    const { page: factorPage, isValid } = browser.pending;
    browser.pending = undefined;
    const page = await passkey.use(browser.agent, factorPage);
    const shouldSucceed = this.canLogIn && this.passkeys.has(passkey) && (isValid ?? page.message !== undefined);
    if (shouldSucceed) this.log('authentication', 'passkey', '(nothing)');
    this.expectLogin(browser, page, shouldSucceed, passkey);
  }

  async passkeyAlone(at: number, choice: number, passkey = this.pick(this.everEnrolled, choice)) {
    if (!passkey) return;
    const browser = this.newBrowser(at);
    const page = await passkey.use(browser.agent, await visit(this.site, browser.agent));
    const shouldSucceed = this.canLogIn && this.passkeys.has(passkey);
    if (shouldSucceed) this.log('authentication', 'passkey', '(nothing)');
    this.expectLogin(browser, page, shouldSucceed, passkey);
  }

  /** Opens the account page after a new login, with a passkey if there is one, because changing factors needs that. */
  private async openAccount(at: number, choice: number) {
    await (this.passkeys.size > 0
      ? this.passkeyAlone(at, 0, this.pick([...this.passkeys], choice))
      : this.password(at, 1));
    return this.browsers[at].agent.get(`${this.site.idp}/account`);
  }

  async enrol(at: number, choice: number) {
    if (!this.canLogIn) return;
    const passkey = new SoftPasskey();
    const account = await this.openAccount(at, choice);
    await passkey.use(this.browsers[at].agent, account);
    if (this.passkeys.size === 0) this.browsers[at].session = { passkey };
    this.passkeys.add(passkey);
    this.everEnrolled.push(passkey);
    this.log('account', 'passkey added');
    // Changing factors ends the sessions that were already invalid, and that logout also drops pending logins.
    this.dropPending(undefined);
  }

  async removePasskey(at: number, choice: number) {
    const passkey = this.pick([...this.passkeys], choice >> 2);
    if (!this.canLogIn || !passkey) return;
    const account = await this.openAccount(at, choice);
    await submitWhere(this.browsers[at].agent, account, { action: 'remove', id: passkey.id });
    this.passkeys.delete(passkey);
    this.log('account', 'passkey removed');
    for (const browser of this.browsers)
      if (browser !== this.browsers[at] && browser.session?.passkey && !this.passkeys.has(browser.session.passkey))
        browser.session = undefined;
    this.dropPending(undefined);
  }

  async logOut(at: number) {
    const browser = this.browsers[at];
    await browser.agent.logOut(`${this.site.idp}/logout`, wiki.url);
    this.dropPending(browser.session ? false : undefined);
    if (browser.pending) browser.pending.isValid = false;
    browser.session = undefined;
  }

  async changePassword() {
    if (!this.canLogIn) return;
    this.passwords.push(`password ${this.passwords.length}`);
    await this.admin.setPassword(this.name, this.passwords.at(-1));
    this.endEverything();
  }

  async lockOrUnlock() {
    if (this.exists && this.admin.setLocked) await this.admin.setLocked(this.name, (this.isLocked = !this.isLocked));
  }

  async resetFactors() {
    expect((await this.site.command(`user reset-factors ${this.name}`)).status).toBe(this.exists ? 0 : 1);
    this.passkeys.clear();
    this.endEverything();
  }

  async endSessions() {
    await this.site.command(`session end --user ${this.name}`);
    this.endEverything();
  }

  async remove() {
    if (!this.exists) return;
    await this.admin.remove(this.name);
    this.exists = this.isLocked = false;
    this.passkeys.clear();
    this.endEverything();
  }

  /** Creates the account. A re-created account reuses both the name and the password of the removed one. */
  async add() {
    if (this.exists) return;
    await this.admin.add(this.name, this.passwords.at(-1));
    this.exists = true;
  }

  /** Checks which browsers can still get an assertion or open the account page, and that the audit log matches. */
  async check() {
    for (const browser of this.browsers) {
      const { agent, session } = browser;
      const hasValidSession =
        this.canLogIn && session !== undefined && (session.passkey !== undefined || this.passkeys.size === 0);
      expect((await agent.get(`${this.site.idp}/account`)).status, 'the account page').toBe(
        hasValidSession ? 200 : 303,
      );
      this.expectLogin(browser, await visit(this.site, agent), hasValidSession, session?.passkey);
    }
    const { reference } = await this.site.agent().get(`${this.site.idp}/SingleSignOnService`);
    await eventually(() => this.site.logs.some((line) => line.reference === reference));
    const logged = this.site.events.slice(this.firstLine).filter((line) => !/^(refusal|logout)/.test(line));
    expect(logged).toEqual(this.expectedLog);
  }
}

/** The relative frequency with which each step is chosen. */
const WEIGHTS = {
  password: 5,
  secondFactor: 5,
  passkeyAlone: 4,
  enrol: 4,
  removePasskey: 2,
  logOut: 1,
  changePassword: 1,
  lockOrUnlock: 2,
  resetFactors: 1,
  endSessions: 1,
  remove: 1,
  add: 4,
};

/**
 * Runs `lives` random sequences of `steps` account operations against a running server, and checks the model after each
 * step. Set the SEED environment variable to get different sequences.
 */
export async function runAccountLives(site: Site, admin: AccountAdmin, { lives, steps }) {
  const action = fc.oneof(
    ...Object.entries(WEIGHTS).map(([name, weight]) => ({ weight, arbitrary: fc.constant(name) })),
  );
  const stepSequence = fc.array(fc.tuple(action, fc.nat(2), fc.nat(63)), { minLength: steps, maxLength: steps });
  const seed = Number(process.env.SEED ?? 24);
  for (const [number, script] of fc.sample(stepSequence, { seed, numRuns: lives, unbiased: true }).entries()) {
    const account = new AccountModel(site, admin, `user${number}`);
    await account.add();
    for (const [at, [name, browser, choice]] of script.entries()) {
      try {
        await account[name](browser, choice);
        await account.check();
      } catch (cause) {
        throw new Error(`Seed ${seed}, life ${number} fails after ${script.slice(0, at + 1).join('; ')}`, { cause });
      }
    }
  }
}
