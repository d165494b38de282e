import { expect, test } from 'vitest';
import { app, logInThroughBroker, upstreamUsers } from '../../support/broker.js';
import { tryLogin } from '../../support/flows.js';
import { MockIdp, samlAttribute } from '../../support/mock-peers.js';
import { eventually } from '../../support/net.js';
import { filePeer, idp, Site, sp, template } from '../../support/site.js';
import { statusOf } from '../../support/xml.js';

const entra = new MockIdp('entra');
const GROUPS = 'http://schemas.microsoft.com/ws/2008/06/identity/claims/groups';
const LINK = 'http://schemas.microsoft.com/claims/groups.link';
const overage = { statement: samlAttribute('mail', 'a@example.org') + samlAttribute(LINK, 'https://graph.invalid/') };
const NOT_CONTRACTOR = '!("contractors" in user.groups)';

test.each([
  ['an accessRule', { accessRule: NOT_CONTRACTOR }, 'GROUP_OVERAGE'],
  ['an accessRule on the claim’s URI', { accessRule: `!("c" in user["${GROUPS}"])` }, 'GROUP_OVERAGE'],
  ['an accessRule with a computed name', { accessRule: '!("c" in user["gro" + "ups"])' }, 'GROUP_OVERAGE'],
  ['an accessRule on a custom claim name', { accessRule: '!("c" in user.teams)' }, 'GROUP_OVERAGE'],
  [
    'a rule on groups that are sent as roles',
    { attributes: [{ name: 'r', from: GROUPS.replace('groups', 'role') }] },
    'GROUP_OVERAGE',
  ],
  ['requireAttributes', { requireAttributes: { groups: ['staff'] } }, 'GROUP_OVERAGE'],
  ['a rule that renames the claim', { attributes: [{ name: 'teams', from: GROUPS }] }, 'GROUP_OVERAGE'],
  [
    'an accessRule, after the overage link claim was renamed',
    { attributes: [{ name: 'link', from: LINK }], accessRule: NOT_CONTRACTOR },
    'GROUP_OVERAGE',
  ],
  ['no rule', { accessRule: '"mail" in user && size(user.mail) == 1 && user["mail"][0] != ""' }, undefined],
])(
  'on an Entra ID group overage, an SP refuses the login only if groups are read: %s reads them',
  async (_, rules, code) => {
    const site = await Site.start([sp({ peerSamlMetadataIds: ['entra'] }), filePeer('entra', rules)], {
      files: entra.files(),
    });
    const login = await tryLogin(site, (to) => entra.login(to, overage));
    expect({ code: login.code, isLoggedIn: login.session !== undefined }).toEqual({ code, isLoggedIn: !code });
  },
);

test.each([
  ['an accessRule', { accessRule: NOT_CONTRACTOR }, [{ name: 'mail' }], 'AuthnFailed'],
  ['the template', {}, [{ name: 'groups' }], 'AuthnFailed'],
  ['nothing', {}, [{ name: 'mail' }], 'Success'],
])(
  'on an Entra ID group overage, a broker refuses the login only if groups are read: %s reads them',
  async (_, rules, attributes, status) => {
    const objects = [
      idp({ userSourceId: 'upstream', peerSamlMetadataIds: ['app'] }),
      sp({ peerSamlMetadataIds: ['entra'] }),
      upstreamUsers,
      template({ attributes }),
      filePeer('app', rules),
      filePeer('entra'),
    ];
    const site = await (await Site.create(objects, { files: { ...app.files(), ...entra.files() } })).spawn();
    expect(statusOf((await logInThroughBroker(site, entra, { parts: overage })).answered).at(-1)).toBe(status);
    if (status !== 'Success') await eventually(() => site.lastRefusal.code === 'GROUP_OVERAGE');
  },
);
