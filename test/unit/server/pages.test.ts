import { createHash } from 'node:crypto';
import { beforeAll, describe, expect, test } from 'vitest';
import { signet } from '../../support/command.js';
import { factorSite, visit } from '../../support/factors.js';
import { idpAndSp, Site } from '../../support/site.js';

const LOGO = '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 1 1"/>';
const branding = {
  name: 'Example <Corp>',
  logoFile: 'logo.svg',
  color: '#fc0',
  supportUrl: 'mailto:help@example.org',
  stylesheetFile: 'own.css',
};
const files = { 'logo.svg': LOGO, 'own.css': 'main{border:0}\r\nh1{color:red}' };

test('branding appears on every page, is allowed by the Content-Security-Policy, and error pages link to support', async () => {
  const site = await Site.start(idpAndSp(), { server: { branding, admin: {} }, files });
  const agent = site.agent();
  await agent.get(site.url);
  await agent.logIn(`${site.sp}/login`);
  await agent.get(`${site.idp}/account`);
  await agent.logOut(`${site.sp}/logout`);
  await agent.get(site.adminUrl);
  const error = await agent.get(`${site.url}/nowhere`);
  const pages = agent.history.filter(({ heading }) => heading);
  expect(pages).toHaveLength(9);
  for (const { body, headers } of pages) {
    expect(body).toMatch(
      /&middot; Example &lt;Corp&gt;<\/title>[^]*--button:#fc0[^]*h1{color:red}<\/style>[^]*<header><img src="data:image\/svg/,
    );
    const hash = createHash('sha256')
      .update(/<style>([^]*)<\/style>/.exec(body)[1].replaceAll('\r', ''))
      .digest('base64');
    expect(headers['content-security-policy']).toContain(`default-src 'none'; style-src 'sha256-${hash}';`);
  }
  expect(error.link('Get help')).toBe('mailto:help@example.org');
});

test.each([
  [{ branding: { color: 'red;}' } }, /a colour such as/],
  [{ branding: { supportUrl: 'javascript:alert(1)' } }, /mailto/],
  [{ branding: { stylesheetFile: 'bad.css' } }, /not plain CSS/],
  [{ texts: { de: { logInn: 'x' } } }, /Did you mean .{1,2}logIn/],
  [{ texts: { de: { 'login.with': 'mit {user}' } } }, /Use only {name}/],
  [{ texts: { 'de"': {} } }, /not a language tag/],
])('%j is a configuration error', async (server, message) => {
  await expect(Site.start(idpAndSp(), { server, files: { 'bad.css': '</STYLE><script>' } })).rejects.toThrow(message);
});

describe('languages', () => {
  let site;
  beforeAll(async () => {
    const texts = {
      nl: { logIn: 'Inloggen <b>' },
      'fr-CA': { logIn: 'Ouvrir une session' },
      en: { 'error.CREDENTIALS_INVALID': 'Try again.' },
    };
    site = await Site.start(idpAndSp(), { server: { texts } });
  });
  const agentWithLanguage = (language) => site.agent({ headers: { 'accept-language': language } });

  test.each([
    ['de-CH, en;q=0.5', 'de', 'Anmelden'],
    ['ja, es;q=0.8, fr;q=0.9', 'fr', 'Se connecter'],
    ['es-419', 'es', 'Iniciar sesión'],
    ['fr-CA', 'fr-CA', 'Ouvrir une session'],
    ['nl', 'nl', 'Inloggen &lt;b&gt;'],
    ['de;q=0, *', 'en', 'Log in'],
    ['ja', 'en', 'Log in'],
    [';;"<,', 'en', 'Log in'],
  ])('Accept-Language "%s" selects %s', async (header, language, heading) => {
    const page = await agentWithLanguage(header).get(`${site.idp}/login`);
    expect([/<html lang="(.*?)"/.exec(page.body)[1], page.heading]).toEqual([language, heading]);
  });

  test('errors are translated or reworded, and a message for admins stays English and is marked lang="en"', async () => {
    const alertFor = async (language) =>
      (await agentWithLanguage(language).logIn(`${site.idp}/login`, { password: 'x' })).alert;
    expect([await alertFor('fr-CA'), await alertFor('en')]).toEqual([
      'Le nom d’utilisateur ou le mot de passe est incorrect.',
      'Try again.',
    ]);
    expect((await agentWithLanguage('de').get(`${site.idp}/SingleSignOnService`)).body).toContain(
      'nicht abgeschlossen werden. <span lang="en">The request does not',
    );
  });

  test.each(['de', 'fr', 'es'])(
    'the %s texts have the same placeholders as English, and the output of signet texts is a valid setting',
    async (language) => {
      const { json, stderr } = await signet(['texts', language]);
      const english = (await signet(['texts'])).json();
      for (const [name, text] of Object.entries(json()))
        expect([name, text.match(/{\w+}/g)]).toEqual([name, english[name].match(/{\w+}/g)]);
      expect(stderr).toContain('model-translated');
      await Site.start(idpAndSp(), { server: { texts: { xx: json(), yy: english } } });
    },
  );
});

describe('a page sent in response to a browser’s POST', () => {
  const headers = { 'sec-fetch-dest': 'document' };
  let site;
  beforeAll(async () => void (site = await (await factorSite({ required: 'always' })).start()));

  test('is shown once, only to that browser, after a redirect to a GET, and is not readable in the store', async () => {
    const agent = site.agent({ headers });
    const { location } = await agent.submit(await visit(site, agent), { username: 'typed-name', password: 'x' });
    expect((await signet(['store', 'export', '--config', site.folder.root])).stdout).toMatch(
      /^(?![^]*typed-name)[^]*shown-page/,
    );
    const pages = [await site.agent({ headers }).get(location), await agent.get(location), await agent.get(location)];
    expect(pages.map(({ status, form }) => [status, form.fields.username])).toEqual([
      [200, ''],
      [401, 'typed-name'],
      [200, ''],
    ]);
  });

  test('has the same status and error code that a non-browser client gets without a redirect', async () => {
    const browser = site.agent({ headers });
    const nonBrowser = site.agent();
    const post = (agent) => agent.post(`${site.idp}/SingleSignOnService`, {});
    const redirect = await post(browser);
    const direct = await post(nonBrowser);
    expect([redirect.status, direct.status]).toEqual([303, 400]);
    for (let at = 0; at < 2; at++)
      expect(await browser.get(redirect.location)).toMatchObject({ status: 400, code: direct.code });
  });
});
