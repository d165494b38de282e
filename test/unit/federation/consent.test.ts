import { expect, test } from 'vitest';
import { broker, logInThroughBroker } from '../../support/broker.js';
import { requestingContext, MFA } from '../../support/factors.js';
import { attributesIn, displayNames } from '../../support/federation.js';
import { idpSite, postSoap, requestUrl } from '../../support/flows.js';
import { consumersAt, MockIdp, MockSp, nameId } from '../../support/mock-peers.js';
import { ALICE_ATTRIBUTES, filePeer, idp, Site, template, USERS } from '../../support/site.js';
import { NS, statusOf } from '../../support/xml.js';

const app = new MockSp('app');
const other = new MockSp('other');
const TITLE = 'Share these details?';
const siteFor = (more = {}) => idpSite(app, { template: { askConsent: true }, ...more });
const logInToSp = (site, agent, { peer = app, header = {}, ...credentials } = {}) =>
  agent.logIn(requestUrl(site, peer, { header }), { stopAt: peer.url, ...credentials });
const submitForm = (agent, page, at: number, more = {}) =>
  agent.post(page.forms[at].action, { ...page.forms[at].fields, ...more });
const [accept, decline] = [0, 1].map((at) => (agent, page, more?) => submitForm(agent, page, at, more));

async function changeAlice(site, changes) {
  site.folder.write('users/users.json', { users: [{ ...USERS[0], ...changes }, USERS[1]] });
  await site.reload();
}

test('the consent page shows the values, and consent survives a restart, covers one SP and is withdrawn at /account', async () => {
  const extensions = displayNames(
    { en: 'Wiki <1>' },
    '<PrivacyStatementURL xml:lang="en">https://app.invalid/privacy</PrivacyStatementURL>',
  );
  const objects = [
    idp({ peerSamlMetadataIds: ['app', 'other'] }),
    template({ askConsent: true }),
    filePeer('app'),
    filePeer('other'),
  ];
  const site = await Site.create(objects, {
    files: { ...app.files({ extensions }), ...other.files() },
    server: { store: { directory: 'store' } },
  });
  await site.spawn();
  const agent = site.agent();
  const page = await logInToSp(site, agent);
  expect([page.heading, page.message, page.link('Its privacy statement')]).toEqual([
    TITLE,
    undefined,
    'https://app.invalid/privacy',
  ]);
  for (const shown of [
    'Wiki &lt;1&gt;',
    '<li>alice</li>',
    '<li>alice@example.org</li>',
    '<li>staff</li><li>admins</li>',
  ])
    expect(page.body).toContain(shown);
  expect(page.body).not.toContain('private');
  expect(attributesIn((await accept(agent, page)).message.xml)).toEqual(ALICE_ATTRIBUTES);
  await site.stop();
  await site.spawn();
  expect(statusOf((await logInToSp(site, site.agent())).message.xml)).toEqual(['Success']);
  expect((await logInToSp(site, agent, { peer: other })).heading).toBe(TITLE);

  const account = await agent.get(`${site.idp}/account`);
  expect(account.body).toContain('mail, groups');
  const { action, fields } = account.forms.find((form) => form.fields.action === 'withdraw');
  expect((await agent.post(action, { ...fields, csrf: 'x' })).code).toBe('CSRF_INVALID');
  await agent.post(action, fields);
  expect((await logInToSp(site, agent)).heading).toBe(TITLE);
});

test('consent is asked again after a value or the immutable ID changes, but not after values are reordered', async () => {
  const site = await siteFor();
  const first = site.agent();
  await accept(first, await logInToSp(site, first));
  const isAsked = async (changes) => (
    await changeAlice(site, changes),
    (await logInToSp(site, site.agent())).heading === TITLE
  );
  expect([
    await isAsked({ attributes: { ...ALICE_ATTRIBUTES, groups: ['admins', 'staff'] } }),
    await isAsked({ attributes: { ...ALICE_ATTRIBUTES, groups: ['staff'] } }),
    await isAsked({ id: 'someone-else' }),
  ]).toEqual([false, true, true]);
});

test('declining consent sends the SP RequestDenied with no user data, and is not remembered', async () => {
  const site = await siteFor();
  const agent = site.agent();
  const { xml } = (await decline(agent, await logInToSp(site, agent))).message;
  expect([statusOf(xml), xml.includes('alice'), site.lastRefusal.code]).toEqual([
    ['Responder', 'RequestDenied'],
    false,
    'CONSENT_DECLINED',
  ]);
  expect((await logInToSp(site, agent)).heading).toBe(TITLE);
  expect((await decline(agent, await agent.get(`${site.idp}/login?sp=${app.entityId}`))).code).toBe('CONSENT_DECLINED');
});

test('consent is accepted only for the values shown, from the same browser, and while the user is logged in', async () => {
  const site = await siteFor();
  const agent = site.agent();
  const page = await logInToSp(site, agent);
  expect((await accept(site.agent(), page)).code).toBe('CSRF_INVALID');
  expect((await accept(agent, page, { mark: '' })).heading).toBe(TITLE);
  await changeAlice(site, { attributes: { mail: ['new@example.org'] } });
  const again = await accept(agent, page);
  expect([again.heading, again.body.includes('new@example.org')]).toEqual([TITLE, true]);
  await agent.logOut(`${site.idp}/logout`);
  expect((await accept(agent, again)).asksForPassword).toBe(true);
});

test('IsPassive never shows the consent page, and a ForceAuthn login is good for only one Response', async () => {
  const site = await siteFor();
  const agent = site.agent();
  await agent.logIn(`${site.idp}/login`);
  expect(statusOf((await logInToSp(site, agent, { header: { IsPassive: true } })).message.xml)).toEqual([
    'Responder',
    'NoPassive',
  ]);
  const page = await logInToSp(site, agent, { header: { ForceAuthn: true } });
  expect(statusOf((await accept(agent, page)).message.xml)).toEqual(['Success']);
  expect((await accept(agent, page)).asksForPassword).toBe(true);
});

test('consent is not asked if access is denied anyway, or if nothing about the user is released', async () => {
  const denying = await siteFor({ peer: { requireAttributes: { groups: ['nobody'] } } });
  expect((await logInToSp(denying, denying.agent())).code).toBe('ACCESS_DENIED');
  const anonymous = await siteFor({ template: { askConsent: true, nameId: { format: 'transient' }, attributes: [] } });
  expect(statusOf((await logInToSp(anonymous, anonymous.agent())).message.xml)).toEqual(['Success']);
});

test('an attribute query gets only what the user has agreed to', async () => {
  const site = await siteFor({ peer: { allowQueriesForAnyUser: true } });
  const ask = async () => {
    const query = app.sign(app.message('AttributeQuery', {}, `<saml:Subject>${nameId('alice')}</saml:Subject>`));
    return attributesIn((await postSoap(site, `${site.idp}/AttributeService`, query)).body);
  };
  expect(await ask()).toEqual({});
  const agent = site.agent();
  await accept(agent, await logInToSp(site, agent));
  expect(await ask()).toEqual(ALICE_ATTRIBUTES);
  await changeAlice(site, { attributes: { ...ALICE_ATTRIBUTES, groups: ['secret'] } });
  expect(await ask()).toEqual({ mail: ALICE_ATTRIBUTES.mail });
});

test('an SP cannot bypass consent by guessing values in a RequestedAttribute or a Subject', async () => {
  const serviceFor = (index: number, value: string) =>
    `<md:AttributeConsumingService index="${index}"><md:RequestedAttribute Name="groups"><AttributeValue xmlns="${NS.saml}">${value}</AttributeValue></md:RequestedAttribute></md:AttributeConsumingService>`;
  const anonymous = { askConsent: true, nameId: { format: 'transient' } };
  const metadata = {
    consumers: consumersAt(app.acs) + serviceFor(1, 'admins') + serviceFor(2, 'students') + serviceFor(3, 'guests'),
  };
  const byValues = await siteFor({ template: { ...anonymous, onlyRequestedAttributes: true }, metadata });
  const agent = byValues.agent();
  const page = await logInToSp(byValues, agent, { header: { AttributeConsumingServiceIndex: 3 } });
  expect(page.body).toContain('None of the values');
  await accept(agent, page);
  const passiveStatus = async (site, browser, header, body = '') =>
    statusOf(
      (await browser.get(requestUrl(site, app, { header: { IsPassive: true, ...header }, body }))).message.xml,
    ).at(-1);
  const answers = [1, 2, 3].map((AttributeConsumingServiceIndex) =>
    passiveStatus(byValues, agent, { AttributeConsumingServiceIndex }),
  );
  expect(await Promise.all(answers)).toEqual(['NoPassive', 'NoPassive', 'Success']);

  const bySubject = await siteFor({ template: anonymous });
  const browser = bySubject.agent();
  await browser.logIn(`${bySubject.idp}/login`);
  for (const name of ['alice@example.org', 'bob@example.org'])
    expect(await passiveStatus(bySubject, browser, {}, `<saml:Subject>${nameId(name)}</saml:Subject>`)).toBe(
      'NoPassive',
    );
});

test('a brokered login that lacks the requested AuthnContext is refused before consent is asked', async () => {
  const home = new MockIdp('home');
  const request = requestingContext([MFA]);
  const { answered } = await logInThroughBroker(await broker([home], { askConsent: true }), home, { request });
  expect(statusOf(answered)).toEqual(['Responder', 'NoAuthnContext']);
});
