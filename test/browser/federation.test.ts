import { expect, test } from 'vitest';
import { displayNames } from '../support/federation.js';
import { key } from '../support/keys.js';
import { aggregate, MockIdp } from '../support/mock-peers.js';
import { filePeer, idp, METADATA_PATH, Site, sp, template } from '../support/site.js';
import { signet } from '../support/command.js';
import { expectAccessible, givePassword, heading, newPage, press, screenshot } from './chromium.js';

/** Starts an IdP and an SP on different sites, so the login form’s CSP must allow a cross-site redirect. */
async function start() {
  const publish = { displayName: { en: 'Example University' }, privacyStatementUrl: 'https://example.org/privacy' };
  const others = ['École Normale', 'Aalborg University', 'Zürich Institute'].map((en, at) =>
    new MockIdp(`idp${at}`, { signing: key('member') }).metadata({ extensions: displayNames({ en }) }),
  );
  const home = await Site.create([
    idp({ peerSamlMetadataIds: ['app'], enableArtifact: true, publish }),
    template({ askConsent: true }),
    filePeer('app'),
  ]);
  const spSettings = {
    qualifyUserIds: true,
    enableArtifact: true,
    responseBinding: 'Artifact',
    publish: { ...publish, displayName: 'Wiki' },
  };
  const app = await Site.create(
    [
      sp({ peerSamlMetadataIds: ['home', 'others'], ...spSettings }),
      filePeer('home', { domains: ['example.org'] }),
      filePeer('others'),
    ],
    {
      host: '127.0.0.1',
      files: { 'metadata/others.xml': aggregate(others) },
    },
  );
  app.folder.write('metadata/home.xml', (await signet(['metadata', 'idp', '--config', home.folder.root])).stdout);
  await app.spawn();
  home.folder.write('metadata/app.xml', (await app.agent().get(app.sp + METADATA_PATH)).body);
  return { home: await home.spawn(), app };
}

test('without JavaScript, a user searches for an IdP, gives consent, and logs in by the Artifact binding', async () => {
  const { app } = await start();
  const { page, complaints } = await newPage({ javaScriptEnabled: false });
  await page.goto(`${app.sp}/login`);
  await page.getByRole('searchbox').fill('ecole');
  await press(page, 'Search');
  await page.waitForURL(/q=ecole/);
  expect(await page.getByRole('link').allTextContents()).toEqual(['École Normale']);
  await page.getByRole('searchbox').fill('alice@example.org');
  await press(page, 'Search');
  expect(await page.getByLabel('User name').inputValue()).toBe('alice@example.org');
  await givePassword(page, 'wonderland');
  await press(page, 'Accept');
  await heading(page, 'Logged in');
  // Consent is now stored, so the password form redirects straight to the SP with the artifact.
  await page.goto(`${app.sp}/login?forceAuthn=true`);
  await press(page, 'Example University');
  await givePassword(page, 'wonderland');
  await heading(page, 'Logged in');
  expect(complaints).toEqual([]);
});

test.each([
  ['light', {}],
  ['dark', { viewport: { width: 340, height: 700 }, isMobile: true, colorScheme: 'dark' }],
])(
  'the discovery, consent and account pages are accessible, and consent can be withdrawn: %s',
  async (name, options) => {
    const { home, app } = await start();
    const { page, complaints } = await newPage(options);
    const checkPage = async (title, file) => {
      await heading(page, title);
      await expectAccessible(page);
      await screenshot(page, `federation-${name}-${file}`);
    };
    await page.goto(`${app.sp}/login`);
    await press(page, 'Example University');
    await givePassword(page, 'wonderland');
    await checkPage('Share these details?', 'consent');
    await press(page, 'Accept');
    await heading(page, 'Logged in');
    await page.goto(`${app.sp}/discovery`);
    await checkPage('Choose where to log in', 'chooser');
    await page.goto(`${home.idp}/account`);
    await checkPage('Your account', 'account');
    await press(page, 'Withdraw');
    await page.goto(`${home.idp}/login?sp=${app.sp}`);
    await heading(page, 'Share these details?');
    expect(complaints).toEqual([]);
  },
);
