import { expect, test } from 'vitest';
import { ASKS_FOR_FACTOR, ENROLS, FACTOR_SECRET, SHOWS_CODES, totp } from '../support/factors.js';
import { MockIdp } from '../support/mock-peers.js';
import { mockProvider } from '../support/oidc.js';
import { filePeer, idpAndSp, Site } from '../support/site.js';
import {
  addAuthenticator,
  appSecretOn,
  expectAccessible,
  giveCode,
  givePassword,
  heading,
  newPage,
  press,
  screenshot,
} from './chromium.js';

const LOGO =
  '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 10 10"><circle cx="5" cy="5" r="5" fill="#e8a400"/></svg>';
const PHONE = { viewport: { width: 340, height: 700 }, isMobile: true };
const BRANDING = {
  name: 'Example Works',
  logoFile: 'logo.svg',
  color: '#ffc400',
  supportUrl: 'mailto:help@example.org',
  stylesheetFile: 'own.css',
};

async function start(branding) {
  const provider = await mockProvider();
  const objects = [
    ...idpAndSp({
      idp: { userSourceIds: ['users', 'provider'], secondFactor: { secret: FACTOR_SECRET, required: 'always' } },
      sp: { peerSamlMetadataIds: ['idp', 'other'], qualifyUserIds: false },
      spPeer: { displayName: 'Wiki' },
      idpPeer: { displayName: 'Example Works' },
    }),
    filePeer('other'),
    provider.source({ displayName: 'Google' }),
  ];
  const files = { 'logo.svg': LOGO, 'own.css': 'main{border-radius:4px}', ...new MockIdp('other').files() };
  return (
    await Site.create(objects, { files, server: { branding, store: { directory: 'store' }, admin: {} } })
  ).spawn();
}

test.each([
  ['plain-light', undefined, {}],
  ['plain-dark', undefined, { ...PHONE, colorScheme: 'dark' }],
  ['brand-light', BRANDING, PHONE],
  ['brand-dark', { ...BRANDING, color: '#003' }, { colorScheme: 'dark' }],
])(
  'every page is accessible and fits the screen: %s',
  async (name, branding, options) => {
    const site = await start(branding);
    const { page, complaints } = await newPage(options);
    await addAuthenticator(page);
    let step = 0;
    const look = async (title) => {
      await heading(page, title);
      await expectAccessible(page);
      await screenshot(page, `${name}-${String(++step).padStart(2, '0')}`);
    };
    const go = (url, title) => page.goto(url).then(() => look(title));
    const choose = (label, title) => press(page, label).then(() => look(title));

    await go(site.url, 'SAML endpoints');
    await go(`${site.idp}/`, 'idp');
    await go(`${site.sp}/login`, 'Choose where to log in');
    await choose('Example Works', 'Log in');
    await givePassword(page, 'wrong');
    await page.getByRole('alert').waitFor();
    await look('Log in');
    await givePassword(page, 'wonderland');
    await look(ENROLS);
    await giveCode(page, totp(await appSecretOn(page), Date.now()));
    await look(SHOWS_CODES);
    await choose('Continue', 'Logged in');
    await page.goBack();
    await look('You are already logged in');
    await choose('Your applications', 'Your applications');
    await press(page, 'Your account');
    await press(page, 'Add a passkey');
    await page.getByText('Passkey', { exact: true }).waitFor();
    await look('Your account');
    await choose('Replace the authenticator app', 'Add an authenticator app');
    await go(`${site.idp}/logout`, 'Log out');
    await choose('Log out', 'Logged out');
    await page.goto(`${site.idp}/login`);
    await givePassword(page, 'wonderland');
    await look(ASKS_FOR_FACTOR);
    await go(`${site.idp}/SingleSignOnService`, 'That did not work');
    const reference = await page.locator('dd code').first().textContent();

    // It would leave before it could be looked at.
    await page.addInitScript('HTMLFormElement.prototype.submit = () => {}');
    await page.goto(`${site.sp}/login?idp=${site.idp}`);
    await choose('Continue with Google', 'One moment');

    await go(site.adminUrl, 'Signet console');
    expect((await page.getByRole('searchbox').boundingBox()).width).toBeGreaterThan(120);
    await go(`${site.adminUrl}/exchanges`, 'Exchanges');
    await go(`${site.adminUrl}/exchanges?q=${reference}`, `Exchange ${reference}`);
    await go(`${site.adminUrl}/endpoint?id=idp:idp`, 'idp');
    expect(complaints).toEqual([]);
  },
  120_000,
);

test('the password can be shown, in the browser’s language', async () => {
  const site = await start(BRANDING);
  const { page } = await newPage({ ...PHONE, locale: 'de-AT' });
  await page.goto(`${site.idp}/login`);
  const field = page.getByLabel('Passwort');
  await field.fill('geheim');
  await press(page, 'Passwort anzeigen');
  expect(await field.getAttribute('type')).toBe('text');
  await expectAccessible(page);
  await screenshot(page, 'german');
  await press(page, 'Passwort verbergen');
  expect(await field.getAttribute('type')).toBe('password');
});
