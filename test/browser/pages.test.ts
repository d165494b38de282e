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
    const checkPage = async (title) => {
      await heading(page, title);
      await expectAccessible(page);
      await screenshot(page, `${name}-${String(++step).padStart(2, '0')}`);
    };
    const openAndCheck = (url, title) => page.goto(url).then(() => checkPage(title));
    const pressAndCheck = (label, title) => press(page, label).then(() => checkPage(title));

    await openAndCheck(site.url, 'SAML endpoints');
    await openAndCheck(`${site.idp}/`, 'idp');
    await openAndCheck(`${site.sp}/login`, 'Choose where to log in');
    await pressAndCheck('Example Works', 'Log in');
    await givePassword(page, 'wrong');
    await page.getByRole('alert').waitFor();
    await checkPage('Log in');
    await givePassword(page, 'wonderland');
    await checkPage(ENROLS);
    await giveCode(page, totp(await appSecretOn(page), Date.now()));
    await checkPage(SHOWS_CODES);
    await pressAndCheck('Continue', 'Logged in');
    await page.goBack();
    await checkPage('You are already logged in');
    await pressAndCheck('Your applications', 'Your applications');
    await press(page, 'Your account');
    await press(page, 'Add a passkey');
    await page.getByText('Passkey', { exact: true }).waitFor();
    await checkPage('Your account');
    await pressAndCheck('Replace the authenticator app', 'Add an authenticator app');
    await openAndCheck(`${site.idp}/logout`, 'Log out');
    await pressAndCheck('Log out', 'Logged out');
    await page.goto(`${site.idp}/login`);
    await givePassword(page, 'wonderland');
    await checkPage(ASKS_FOR_FACTOR);
    await openAndCheck(`${site.idp}/SingleSignOnService`, 'That did not work');
    const reference = await page.locator('dd code').first().textContent();

    // Disable form submission, or the auto-post page would navigate away before it could be checked.
    await page.addInitScript('HTMLFormElement.prototype.submit = () => {}');
    await page.goto(`${site.sp}/login?idp=${site.idp}`);
    await pressAndCheck('Continue with Google', 'One moment');

    await openAndCheck(site.adminUrl, 'Signet console');
    expect((await page.getByRole('searchbox').boundingBox()).width).toBeGreaterThan(120);
    await openAndCheck(`${site.adminUrl}/exchanges`, 'Exchanges');
    await openAndCheck(`${site.adminUrl}/exchanges?q=${reference}`, `Exchange ${reference}`);
    await openAndCheck(`${site.adminUrl}/endpoint?id=idp:idp`, 'idp');
    expect(complaints).toEqual([]);
  },
  120_000,
);

test('the button that shows and hides the password works, and is labelled in the browser’s language', async () => {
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
