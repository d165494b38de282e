import { beforeAll, expect, test } from 'vitest';
import { mustRun, MAIN } from '../support/command.js';
import { filePeer, idp, Site, sp, template } from '../support/site.js';
import { givePassword, heading, newPage, press, screenshot } from './chromium.js';

const metadataOf = async ({ folder }, role) =>
  (await mustRun(process.execPath, [MAIN, 'metadata', role, '--config', folder.root])).stdout;
/** Removes the SOAP SingleLogoutService, so that logout has to go through the browser. */
const withoutSoap = (xml) =>
  xml.replace(/<md:SingleLogoutService Binding="[^"]*SOAP".*?<\/md:SingleLogoutService>/, '');

// The IdP is on localhost and the SPs are on 127.0.0.1, which SameSite cookies treat as different sites.
let idpServer, apps;
beforeAll(async () => {
  const names = ['one', 'two', 'three'];
  idpServer = await Site.create([
    idp({ peerSamlMetadataIds: names, requestBinding: 'POST' }),
    template(),
    ...names.map((name) => filePeer(name)),
  ]);
  const files = { 'metadata/idp.xml': await metadataOf(idpServer, 'idp') };
  apps = [];
  for (const name of names) {
    const app = await Site.create([sp({ peerSamlMetadataIds: ['idp'], requestBinding: 'POST' }), filePeer('idp')], {
      host: '127.0.0.1',
      files,
    });
    idpServer.folder.write(`metadata/${name}.xml`, withoutSoap(await metadataOf(app, 'sp')));
    apps.push(await app.spawn());
  }
  await idpServer.spawn();
});

async function logInEverywhere() {
  const { page, complaints } = await newPage();
  const cookiesOnPosts = [];
  page.on('request', (request) => /Service$/.test(request.url()) && cookiesOnPosts.push(request.headerValue('cookie')));
  for (const app of apps) {
    await page.goto(`${app.sp}/login`);
    if (app === apps[0]) await givePassword(page, 'wonderland');
    await heading(page, 'Logged in');
  }
  expect(await Promise.all(cookiesOnPosts)).toEqual(Array(6).fill(null));
  const loggedIn = (sites) => Promise.all(sites.map(async (app) => (await page.request.get(`${app.sp}/session`)).ok()));
  expect(await loggedIn(apps)).toEqual([true, true, true]);
  return { page, complaints, loggedIn };
}

test('one password logs in to three SPs on another site, and one logout ends them all', async () => {
  const { page, complaints, loggedIn } = await logInEverywhere();
  await page.goto(`${apps[0].sp}/logout`);
  await press(page, 'Log out');
  await heading(page, 'Logged out');
  expect([await loggedIn(apps), complaints]).toEqual([[false, false, false], []]);
});

test('when an unreachable SP interrupts single logout, returning to /logout continues with the remaining SPs', async () => {
  const { page, loggedIn } = await logInEverywhere();
  await apps[1].stop();
  await page.goto(`${idpServer.idp}/logout`);
  await press(page, 'Log out');
  await page.waitForURL(/^chrome-error:/).catch(() => {});
  await page.waitForFunction("location.protocol === 'chrome-error:'");
  expect(await loggedIn([apps[0], apps[2]])).toEqual([false, true]);

  await page.goto(`${idpServer.idp}/logout`);
  await heading(page, 'Partly logged out');
  expect([await page.locator('#still-logged-in').innerText(), await loggedIn([apps[2]])]).toEqual([
    apps[1].sp,
    [false],
  ]);
  await screenshot(page, 'partial-logout');
});
