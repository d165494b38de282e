import { readFileSync } from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import { demoFolder, serve } from '../support/command.js';
import { addAuthenticator, givePassword, heading, newPage, press, screenshot } from './chromium.js';

let demo;
beforeAll(async () => {
  demo = await demoFolder();
  await serve(demo.config);
});

test.each([
  ['desktop', {}],
  ['phone', { viewport: { width: 340, height: 700 }, isMobile: true, colorScheme: 'dark' }],
])('the demo logs in and out on a %s', async (name, options) => {
  const { page, complaints } = await newPage(options);
  const checkPage = async (title, step) => {
    await heading(page, title);
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(page.viewportSize().width);
    await screenshot(page, `${name}-${step}`);
  };
  await page.goto(demo.url);
  await checkPage('SAML endpoints', 'index');
  await press(page, 'Log in to demo-sp');
  await givePassword(page, 'wrong');
  expect(await page.getByRole('alert').textContent()).toBe('The user name or password is wrong.');
  await checkPage('Log in', 'login');
  await givePassword(page, 'signet-demo');
  await checkPage('Logged in', 'identity');
  expect(await page.locator('main').innerText()).toMatch(
    /alice@example.org[^]*Signed with RSA_SHA256[^]*Encrypted with AES_256_GCM/,
  );
  await press(page, 'Log out');
  await heading(page, 'Log out');
  await press(page, 'Log out');
  await checkPage('Logged out', 'logout');
  await press(page, 'Continue');
  await press(page, 'Log in');
  await heading(page, 'Log in');
  expect(complaints).toEqual([]);
});

test('without JavaScript, a Continue button posts the Response', async () => {
  const { page } = await newPage({ javaScriptEnabled: false });
  await page.goto(`${demo.url}/saml-sp/login`);
  await givePassword(page, 'signet-demo');
  await press(page, 'Continue');
  await heading(page, 'Logged in');
  expect(page.url()).toBe(`${demo.url}/saml-sp/`);
});

test('the console finds the reference on a user’s error page, and shows its checks', async () => {
  const { page, complaints } = await newPage({ viewport: { width: 1280, height: 800 } });
  await page.goto(`${demo.url}/saml-sp/login`);
  const posted = page.waitForRequest(/AssertionConsumerService/);
  await givePassword(page, 'signet-demo');
  const request = await posted;
  await heading(page, 'Logged in');
  await page.goto('about:blank');
  await page.setContent(
    `<form method="post" action="${request.url()}"><input name="SAMLResponse" value="${request.postDataJSON().SAMLResponse}"><button>Again</button></form>`,
  );
  await press(page, 'Again');
  await heading(page, 'That did not work');
  await screenshot(page, 'error');
  const reference = await page.locator('dd code').first().textContent();

  await page.goto(demo.adminUrl);
  await screenshot(page, 'console');
  await page.getByRole('searchbox').fill(reference);
  await press(page, 'Search');
  await heading(page, `Exchange ${reference}`);
  expect(await page.getByRole('row', { name: /^failed/ }).innerText()).toMatch(/Replay\s+MESSAGE_REPLAYED/);
  await screenshot(page, 'console-exchange');
  await press(page, 'Overview');
  await page.getByRole('link', { name: 'demo-idp', exact: true }).click();
  await heading(page, 'demo-idp');
  expect(await page.locator('details').innerText()).toMatch(/encryptAssertions\s+true/);
  await page.context().grantPermissions(['clipboard-read', 'clipboard-write']);
  await page.getByRole('button', { name: 'Copy Certificate, PEM' }).click();
  await page.getByText('Copied').waitFor();
  const [download] = await Promise.all([
    page.waitForEvent('download'),
    page.getByRole('link', { name: 'certificate.pem', exact: true }).click(),
  ]);
  const saved = readFileSync(await download.path(), 'utf8');
  expect([await page.evaluate('navigator.clipboard.readText()'), saved]).toEqual([
    saved.trim(),
    expect.stringContaining('BEGIN CERTIFICATE'),
  ]);
  await screenshot(page, 'console-endpoint');
  expect(complaints).toEqual([]);
});

test('a user adds a passkey, which then works without a password, and is required after a password', async () => {
  const ownDemo = await demoFolder();
  await serve(ownDemo.config);
  const { page, complaints } = await newPage();
  const authenticator = await addAuthenticator(page);
  await page.goto(`${ownDemo.url}/saml-idp/account`);
  await givePassword(page, 'signet-demo');
  await press(page, 'Add a passkey');
  await heading(page, 'Save your recovery codes');
  const startFreshLogin = () =>
    page
      .context()
      .clearCookies()
      .then(() => page.goto(`${ownDemo.url}/saml-sp/login`));

  await startFreshLogin();
  await authenticator.setVerified(false);
  await press(page, 'Use a passkey');
  await page.getByText('No passkey was used.').waitFor();
  await authenticator.setVerified(true);
  await press(page, 'Use a passkey');
  await heading(page, 'Logged in');
  expect(await page.locator('main').innerText()).toMatch(/alice[^]*refeds.org\/profile\/mfa/);

  await startFreshLogin();
  await givePassword(page, 'signet-demo');
  await heading(page, 'One more step');
  await screenshot(page, 'demo-passkey');
  await press(page, 'Use a passkey');
  await heading(page, 'Logged in');
  expect(complaints).toEqual([]);
});
