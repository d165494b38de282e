import { describe, expect, test } from 'vitest';
import { upstreamUsers } from '../support/broker.js';
import { signet } from '../support/command.js';
import { FACTOR_SECRET, totp } from '../support/factors.js';
import { eventually, freePort } from '../support/net.js';
import { mockProvider } from '../support/oidc.js';
import { filePeer, idp, localPeer, Site, sp, template, USERS } from '../support/site.js';
import { appSecretOn, giveCode, givePassword, heading, newPage, press } from './chromium.js';

const ERROR_HEADINGS = ['That did not work', 'Not found', 'Access denied', 'Temporarily unavailable'];

/** The IdP is on localhost and the SP on 127.0.0.1, which are different sites. Logout has to go through the browser. */
async function federation({ requestBinding, own: idpSettings = {}, more: extraObjects = async () => [] }) {
  const metadataOf = async ({ folder }, role) =>
    (await signet(['metadata', role, '--config', folder.root])).stdout.replace(
      /<md:SingleLogoutService Binding="[^"]*SOAP".*?<\/md:SingleLogoutService>/,
      '',
    );
  const port = await freePort();
  const objects = [
    idp({ peerSamlMetadataIds: ['app'], requestBinding, ...idpSettings }),
    template(),
    filePeer('app'),
    ...(await extraObjects(`http://localhost:${port}/saml-idp`)),
  ];
  const home = await Site.create(objects, { port, server: { store: { directory: 'store' } } });
  const files = { 'metadata/idp.xml': await metadataOf(home, 'idp') };
  const app = await Site.create([sp({ peerSamlMetadataIds: ['idp'], requestBinding }), filePeer('idp')], {
    host: '127.0.0.1',
    files,
  });
  home.folder.write('metadata/app.xml', await metadataOf(app, 'sp'));
  return { home: await home.start(), app: await app.start() };
}

/** Drives a page as a user would. Without JavaScript, it presses Continue on each auto-post page. */
class Visitor {
  constructor(
    readonly page,
    readonly hasScript: boolean,
  ) {}

  /** The page’s heading once navigation has settled. Chromium’s own error pages are recognised by their URL. */
  async title() {
    return eventually(async () => {
      if (this.page.url() === 'about:blank') return 'blank';
      if (this.page.url().startsWith('chrome-error:')) return 'browser error';
      const text = await this.page.locator('h1').textContent({ timeout: 500 });
      return !(this.hasScript && text === 'One moment') && text;
    });
  }

  async onward() {
    while ((await this.title()) === 'One moment') await this.loads(() => press(this.page, 'Continue'));
  }

  async loads(act) {
    await Promise.all([this.page.waitForEvent('load'), act()]);
  }

  async move(how: 'goBack' | 'goForward' | 'reload') {
    const failure = await this.page[how]().then(
      () => undefined,
      (error) => (/interrupted|ERR_ABORTED/.test(error.message) ? undefined : error.message),
    );
    const title = await this.title();
    expect({ how, url: this.page.url(), failure, title }).toMatchObject({
      failure: undefined,
      title: expect.not.stringMatching(`${ERROR_HEADINGS.join('|')}|browser error`),
    });
    return title;
  }
}

const password = (text) => (page) => givePassword(page, text);
const choose = (name) => (page) => press(page, name);

/** Each flow has its settings, a function that returns its steps for a new user, and the heading of its last page. */
const FLOWS = {
  'a password, and logout at the SP': {
    steps: ({ app }) => [
      (page) => page.goto(`${app.sp}/login`),
      password('wrong'),
      password('wonderland'),
      choose('Log out'),
      choose('Log out'),
    ],
    ends: 'Logged out',
  },
  'logout at the IdP': {
    steps: ({ app, home }) => [
      (page) => page.goto(`${app.sp}/login`),
      password('wonderland'),
      (page) => page.goto(`${home.idp}/logout`),
      choose('Log out'),
    ],
    ends: 'Logged out',
  },
  'enrolment, the account, and a code': {
    own: { secondFactor: { secret: FACTOR_SECRET, required: 'always' } },
    steps({ app, home }) {
      let secret;
      return [
        (page) => page.goto(`${app.sp}/login`),
        password('wonderland'),
        (page) => giveCode(page, '1'),
        async (page) => giveCode(page, totp((secret = await appSecretOn(page)), Date.now())),
        choose('Continue'),
        (page) => page.goto(`${home.idp}/account`),
        choose('Make new ones'),
        (page) => page.goto(`${app.sp}/login?forceAuthn=true`),
        password('wonderland'),
        (page) => giveCode(page, '1'),
        (page) => giveCode(page, totp(secret, Date.now() + 30_000)),
      ];
    },
    ends: 'Logged in',
  },
  'an OpenID provider': {
    own: { userSourceIds: ['users', 'provider'] },
    more: async () => [(await mockProvider()).source()],
    steps: ({ app }) => [(page) => page.goto(`${app.sp}/login`), choose('Continue with provider')],
    ends: 'Logged in',
  },
  'a broker': {
    own: { userSourceId: 'upstream' },
    more: async () => [
      upstreamUsers,
      sp({ peerSamlMetadataIds: ['inner'] }),
      idp({ key: 'inner', contextPath: '/inner', userSourceId: 'users', peerSamlMetadataIds: ['sp'] }),
      localPeer('inner'),
      localPeer('sp'),
    ],
    steps: ({ app }) => [
      (page) => page.goto(`${app.sp}/login`),
      password('wonderland'),
      choose('Log out'),
      choose('Log out'),
    ],
    ends: 'Logged out',
  },
};

describe.each([
  ['Redirect', true],
  ['POST', false],
])('with the %s binding and JavaScript enabled: %s', (requestBinding, hasScript) => {
  test.each(Object.entries(FLOWS))(
    'Back, Forward and Reload show no error page after any step of the flow: %s',
    async (_, { steps, ends: finalHeading, ...settings }) => {
      const sites = await federation({ requestBinding, ...settings });
      for (let length = 1; length <= steps(sites).length; length++) {
        // Use a new user ID each time, so that the user has no factors yet.
        sites.home.folder.write('users/users.json', { users: [{ ...USERS[0], id: `person-${length}` }] });
        await sites.home.reload();
        const { page } = await newPage({ javaScriptEnabled: hasScript });
        const visitor = new Visitor(page, hasScript);
        for (const step of steps(sites).slice(0, length))
          await visitor.loads(() => step(page)).then(() => visitor.onward());
        const reached = await visitor.title();
        for (const how of ['reload', 'goBack', 'reload', 'goBack', 'goForward', 'goForward']) await visitor.move(how);
        if (length === steps(sites).length)
          expect([reached, await visitor.title()]).toEqual([finalHeading, finalHeading]);
        await page.context().close();
      }
    },
    240_000,
  );
});

test('Back after a login shows "You are already logged in" with a link onward, and an old "Logged out" page is not shown to a logged-in user', async () => {
  const { app } = await federation({ requestBinding: 'Redirect' });
  const { page } = await newPage();
  const visitor = new Visitor(page, true);
  await page.goto(`${app.sp}/login`);
  await givePassword(page, 'wonderland');
  await heading(page, 'Logged in');
  expect(await visitor.move('goBack')).toBe('You are already logged in');
  await press(page, 'Go to');
  await heading(page, 'SAML endpoints');
  await page.goto(`${app.sp}/logout`);
  await press(page, 'Log out');
  await heading(page, 'Logged out');
  const loggedOut = page.url();
  await page.goto(`${app.sp}/login`);
  await givePassword(page, 'wonderland');
  await heading(page, 'Logged in');
  await page.goto(loggedOut);
  expect(await visitor.title()).toBe('Logged in');
});
