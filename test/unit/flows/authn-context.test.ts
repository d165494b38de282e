import { describe, expect, test } from 'vitest';
import { multiFactorContext, satisfyingClass } from '../../../src/saml/parts/authn-context.js';
import { broker, logInThroughBroker } from '../../support/broker.js';
import { MFA, outcome, requestingContext } from '../../support/factors.js';
import { spSite, tryLogin } from '../../support/flows.js';
import { contextClass, MockIdp } from '../../support/mock-peers.js';

const [ADDRESS, PASSWORD, PROTECTED, X509, UNSPECIFIED] = [
  'InternetProtocol',
  'Password',
  'PasswordProtectedTransport',
  'X509',
  'unspecified',
].map(contextClass);

test.each([
  ['exact', [PASSWORD], PROTECTED, PASSWORD],
  ['exact', [PASSWORD], ADDRESS, undefined],
  ['exact', [PASSWORD], 'urn:other', undefined],
  ['minimum', [X509, PASSWORD], PROTECTED, PROTECTED],
  ['minimum', [X509], PROTECTED, undefined],
  ['minimum', [UNSPECIFIED], 'urn:other', 'urn:other'],
  ['better', [X509, PASSWORD], PROTECTED, PROTECTED],
  ['better', [PROTECTED], PROTECTED, undefined],
  ['maximum', [ADDRESS, X509], PROTECTED, PROTECTED],
  ['maximum', [ADDRESS], PROTECTED, undefined],
  ['maximum', [X509], 'urn:other', undefined],
])('the comparison %s with %j, for a login with the class %s, yields %s', (comparison, classes, actual, expected) =>
  expect(satisfyingClass({ comparison, classes }, { contextClass: actual })).toBe(expected),
);

test('an AuthnContextDeclRef satisfies "minimum" of itself, but not "better"', () => {
  const login = { contextClass: PASSWORD, contextDeclaration: 'urn:a' };
  const classFor = (comparison) => satisfyingClass({ comparison, classes: [], declarations: ['urn:a'] }, login);
  expect([classFor('minimum'), classFor('better')]).toEqual([PASSWORD, undefined]);
});

const prefixed = (prefix, ...names) => names.map((name) => prefix + name);
const ORDERS = {
  SPID: prefixed('https://www.spid.gov.it/SpidL', 1, 2, 3),
  eIDAS: prefixed('http://eidas.europa.eu/LoA/', 'low', 'substantial', 'high'),
  STORK: prefixed('http://www.stork.gov.eu/1.0/citizenQAALevel/', 1, 2, 3, 4),
  NSIS: prefixed('https://data.gov.dk/concept/core/nsis/loa/', 'Low', 'Substantial', 'High'),
  DigiD: ['PasswordProtectedTransport', 'MobileTwoFactorContract', 'Smartcard', 'SmartcardPKI'].map(contextClass),
};
const PHISHING_RESISTANT = `${MFA}/phr`;
const METALS = prefixed('urn:example:', 'bronze', 'silver', 'gold');
const comparisonsMet = (wanted, login) =>
  ['exact', 'minimum', 'better', 'maximum'].filter((comparison) =>
    satisfyingClass({ comparison, classes: [wanted] }, login),
  );

describe.each(Object.entries(ORDERS))('the %s order', (_, order) => {
  test('compares each of its levels with each other', () => {
    for (const [wantedLevel, wanted] of order.entries())
      for (const [level, actual] of order.entries())
        expect(comparisonsMet(wanted, { contextClass: actual })).toEqual(
          level > wantedLevel
            ? ['minimum', 'better']
            : level < wantedLevel
              ? ['maximum']
              : ['exact', 'minimum', 'maximum'],
        );
  });

  test('is not comparable with any other order', () => {
    const others = [
      ...Object.values(ORDERS)
        .filter((other) => other !== order)
        .flat(),
      X509,
      MFA,
      PHISHING_RESISTANT,
    ];
    for (const own of order.filter((name) => name !== PROTECTED))
      for (const other of others) {
        expect(comparisonsMet(own, { contextClass: other })).toEqual([]);
        expect(comparisonsMet(other, { contextClass: own })).toEqual([]);
      }
  });
});

test('a password with a code is not better than a smart card, and is still better than a password or X509', () => {
  const login = multiFactorContext(PROTECTED);
  for (const wanted of ORDERS.DigiD.slice(1)) expect(comparisonsMet(wanted, login)).toEqual(['maximum']);
  expect(satisfyingClass({ comparison: 'maximum', classes: [ORDERS.DigiD[3]] }, login)).toBe(PROTECTED);
  for (const wanted of [PASSWORD, PROTECTED, X509])
    expect(satisfyingClass({ comparison: 'better', classes: [wanted] }, login)).toBe(MFA);
});

test('a class in a configured order leaves its built-in order', () => {
  const [one, two, three] = ORDERS.SPID;
  const login = { contextClass: three, contextOrder: [three, two] };
  expect([comparisonsMet(two, login), comparisonsMet(one, login)]).toEqual([['maximum'], []]);
});

const home = new MockIdp('home');
const atLeast = (name) => ({ requestedAuthnContext: { classes: [name], comparison: 'minimum' } });

test.each([
  ['a built-in order', ORDERS.eIDAS, { sp: atLeast(ORDERS.eIDAS[1]) }],
  ['the endpoint’s order', METALS, { sp: { ...atLeast(METALS[1]), authnContextOrder: METALS } }],
  [
    'a peer’s overrides',
    METALS,
    { sp: atLeast(MFA), peer: { overrides: { ...atLeast(METALS[1]), authnContextOrder: METALS } } },
  ],
])('the ACS and inspect accept the minimum and what is above it, by %s', async (_, order, options) => {
  const site = await spSite(home, options);
  const verdicts = [];
  for (const context of [...order, ORDERS.SPID[2]]) {
    const { code } = await tryLogin(site, (to) => home.login(to, { context }));
    const file = site.folder.write('response.xml', home.login({ sp: site.sp, requestId: '_a' }, { context }));
    const { checks } = (await site.command(`inspect ${file} --endpoint sp --json`)).json();
    expect(checks.find(({ verdict }) => verdict === 'failed')?.code).toBe(code);
    verdicts.push(code);
  }
  expect(verdicts).toEqual(['AUTHN_CONTEXT_UNAVAILABLE', undefined, undefined, 'AUTHN_CONTEXT_UNAVAILABLE']);
});

describe('a broker', () => {
  const answerTo = async (site, request, context) => {
    const { answered } = await logInThroughBroker(site, home, { request, parts: { context } });
    return outcome({ message: { xml: answered } });
  };

  test.each([
    ['a built-in order', ORDERS.SPID, {}],
    ['the upstream SP’s order', METALS, { authnContextOrder: METALS }],
  ])('compares by %s, and states the upstream class', async (_, [low, middle, high], settings) => {
    const site = await broker([home], {}, settings);
    const request = requestingContext([middle], 'minimum');
    expect(await answerTo(site, request, high)).toBe(high);
    expect(await answerTo(site, request, low)).toBe('NoAuthnContext');
    expect(await answerTo(site, request, MFA)).toBe('NoAuthnContext');
  });

  test('states phishing-resistant MFA only if the upstream IdP did', async () => {
    const site = await broker([home]);
    expect(await answerTo(site, requestingContext([PHISHING_RESISTANT]), PHISHING_RESISTANT)).toBe(PHISHING_RESISTANT);
    expect(await answerTo(site, requestingContext([PHISHING_RESISTANT]), MFA)).toBe('NoAuthnContext');
    expect(await answerTo(site, requestingContext([MFA]), PHISHING_RESISTANT)).toBe(MFA);
  });
});
