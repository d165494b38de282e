import { beforeAll, describe, expect, test } from 'vitest';
import { expectRefusal, tryLogin } from '../../support/flows.js';
import { key, keyPem, pems } from '../../support/keys.js';
import { bindingUri, contextClass, FORMAT, MockIdp, nameId, samlAttribute, status } from '../../support/mock-peers.js';
import { blocksIn } from '../../support/set-up.js';
import { METADATA_PATH, Site } from '../../support/site.js';
import {
  instant,
  NS,
  redirectQuery,
  redirectVerifies,
  SIGNATURE,
  signXml,
  verifiesWithXmlCrypto,
} from '../../support/xml.js';

const ENTITY = 'urn:oasis:names:tc:SAML:2.0:nameid-format:entity';
const TAX_CODE = 'TINIT-RSSMRA80A01H501U';
const level = (number: number) => `https://www.spid.gov.it/SpidL${number}`;
const provider = new MockIdp('example');
const own = key('spid');
const subject = nameId('\n    _opaque\n  ', { Format: FORMAT.transient, NameQualifier: provider.entityId });
let site: Site;

beforeAll(async () => {
  const [{ publicUrl }, ...objects] = JSON.parse(blocksIn('docs/national-eid.md', 'json')[0]);
  const files = {
    'base.json': [],
    'idps/example.xml': provider.metadata(),
    'keys/spid-key.pem': keyPem(own),
    'keys/spid-certificate.pem': pems(own),
  };
  site = await Site.start(objects, { files, server: { publicUrl } });
});

test('the manual’s configuration passes check, with no warning about its SP', async () => {
  const { ok, warnings } = (await site.command('check --json')).json();
  expect({ ok, warnings: warnings.filter(({ file }) => file?.endsWith('main.json')) }).toEqual({
    ok: true,
    warnings: [],
  });
});

test('the metadata has what SPID requires', async () => {
  const { body } = await site.agent().get(site.sp + METADATA_PATH);
  expect(verifiesWithXmlCrypto(body, own)).toBe(true);
  const spid = 'xmlns:spid="https://spid.gov.it/saml-extensions"';
  for (const part of [
    'AuthnRequestsSigned="true" WantAssertionsSigned="true"',
    `<md:SingleLogoutService Binding="${bindingUri('Redirect')}"`,
    `<md:NameIDFormat>${FORMAT.transient}<`,
    `Binding="${bindingUri('POST')}" Location="${site.sp}/AssertionConsumerService" index="0" isDefault="true"`,
    '<md:AttributeConsumingService index="0" isDefault="true"><md:ServiceName xml:lang="it">Servizi online<',
    ...['Name', 'DisplayName', 'URL'].map((name) => `<md:Organization${name} xml:lang="it">`),
    `<md:ContactPerson contactType="other"><md:Extensions><spid:IPACode ${spid}>c_x000</spid:IPACode><spid:Public ${spid}></spid:Public></md:Extensions><md:Company>Comune di Esempio</md:Company><md:EmailAddress>spid@example.org</md:EmailAddress><md:TelephoneNumber>+39`,
  ])
    expect(body).toContain(part);
  expect([...body.matchAll(/<md:RequestedAttribute[^>]* Name="([^"]*)"/g)].map(([, name]) => name)).toEqual([
    'fiscalNumber',
    'name',
    'familyName',
    'email',
  ]);
});

const issuerElement = () =>
  `<saml:Issuer xmlns:saml="${NS.saml}" Format="${ENTITY}" NameQualifier="${site.sp}">${site.sp}</saml:Issuer>`;

test('the AuthnRequest has what SPID requires, and nothing that it forbids', async () => {
  const { message, location } = await site.agent().get(`${site.sp}/login`);
  expect(redirectVerifies(location, own)).toBe(true);
  for (const part of [
    `AssertionConsumerServiceURL="${site.sp}/AssertionConsumerService" AttributeConsumingServiceIndex="0"`,
    'ForceAuthn="true"',
    `${issuerElement()}<samlp:NameIDPolicy Format="${FORMAT.transient}">`,
    'Comparison="minimum"',
    `>${level(2)}<`,
  ])
    expect(message.xml).toContain(part);
  expect(message.xml).not.toMatch(/AllowCreate|IsPassive|Scoping/);
  expect(message.fields.RelayState).toMatch(/^_\w+$/);
});

type Edit = (xml: string) => string;
const same: Edit = (xml) => xml;
const withIssuerFormat: Edit = (xml) => xml.replace('<saml:Issuer>', `<saml:Issuer Format="${ENTITY}">`);

/** Applies an edit, and fails if it changed nothing, so that no case passes by testing the good message. */
function edited(xml: string, edit: Edit) {
  const result = edit(xml);
  if (edit !== same) expect(result).not.toBe(xml);
  return result;
}

/** Logs in with a good SPID Response after the given edits. `signed` edits the finished message. */
function attempt({
  assertion = same,
  response = same,
  signed = same,
  signers = [provider.signing, provider.signing],
} = {}) {
  const sign = (xml, name, pair) =>
    pair ? signXml(xml, name, pair, xml.includes('<saml:Issuer') ? {} : { location: 'prepend' }) : xml;
  return tryLogin(site, (to) => {
    const parts = { ...to, subject, context: level(2), statement: samlAttribute('fiscalNumber', TAX_CODE) };
    const inner = sign(edited(withIssuerFormat(provider.assertion(parts)), assertion), 'Assertion', signers[1]);
    const outer = edited(withIssuerFormat(provider.response(to, '<!--assertion-->')), response);
    const options = outer.includes('<saml:Issuer') ? {} : { location: 'prepend' };
    const whole = outer.replace('<!--assertion-->', () => inner);
    return edited(signers[0] ? signXml(whole, 'Response', signers[0], options) : whole, signed);
  });
}

/** Sets an attribute of the first element with this name, or removes it if the value is null. */
const set =
  (element: string, name: string, value: string | null): Edit =>
  (xml) =>
    xml.replace(
      new RegExp(`(<\\w+:${element}(?= )[^>]*?) ${name}="[^"]*"`),
      value === null ? '$1' : `$1 ${name}="${value}"`,
    );
const elementNamed = (name: string) => new RegExp(`<(\\w+:${name})( [^>]*?)?(/>|>[^]*?</\\1>)`);
const remove =
  (name: string): Edit =>
  (xml) =>
    xml.replace(elementNamed(name), '');
const fill =
  (name: string, content: string): Edit =>
  (xml) =>
    xml.replace(elementNamed(name), `<$1$2>${content}</$1>`);

describe('accepts', () => {
  test.each([
    ['a Response with an indented NameID and attributes without a NameFormat', {}],
    ['a Response that is not signed itself', { signers: [undefined, provider.signing] }],
    ['no Format on the Response’s Issuer', { response: set('Issuer', 'Format', null) }],
    ['a higher level', { assertion: fill('AuthnContextClassRef', level(3)) }],
    ['no SessionIndex', { assertion: set('AuthnStatement', 'SessionIndex', null) }],
    [
      'microseconds and no time zone',
      { response: (xml) => set('Response', 'IssueInstant', instant().replace('Z', '123'))(xml) },
    ],
    ['an XML declaration', { signed: (xml) => `<?xml version="1.0" encoding="UTF-8" ?> \n${xml}` }],
    ['an empty certificate in KeyInfo', { signed: (xml) => xml.replace(/(<ds:X509Certificate>)[^<]*/, '$1') }],
  ])('%s', async (_, changes) => {
    const { page, session } = await attempt(changes);
    expect([page.status, session]).toMatchObject([200, { userId: TAX_CODE, nameId: '_opaque' }]);
  });
});

describe('refuses', () => {
  const STRICT = 'STRICT_RESPONSE_UNMET';
  const INVALID = 'MESSAGE_INVALID';
  const [PAST, FUTURE, DATE] = ['2001-01-01T00:00:00Z', '2098-01-01T00:00:00Z', '2020-05-05'];
  const OTHER = 'https://other.invalid/';
  const refuses = async (changes, code) => {
    const result = await attempt(changes);
    expectRefusal(result, code);
    expect([400, 403]).toContain(result.page.status);
    return result;
  };

  // Each row has the codes for an attribute that is empty, that is missing, and that has each of some other values.
  const attributeCases = [
    ['response', 'Response', 'Version', 'VERSION_UNSUPPORTED', 'VERSION_UNSUPPORTED', { '1.1': 'VERSION_UNSUPPORTED' }],
    [
      'response',
      'Response',
      'IssueInstant',
      INVALID,
      INVALID,
      { [DATE]: INVALID, [PAST]: 'MESSAGE_EXPIRED', [FUTURE]: 'MESSAGE_FROM_FUTURE' },
    ],
    ['response', 'Response', 'InResponseTo', STRICT, STRICT, { _other: 'IN_RESPONSE_TO_MISMATCH' }],
    [
      'response',
      'Response',
      'Destination',
      'DESTINATION_MISSING',
      'DESTINATION_MISSING',
      { [OTHER]: 'DESTINATION_MISMATCH' },
    ],
    ['response', 'StatusCode', 'Value', INVALID, INVALID, { 'urn:other': 'STATUS_NOT_SUCCESS' }],
    [
      'assertion',
      'Assertion',
      'Version',
      'VERSION_UNSUPPORTED',
      'VERSION_UNSUPPORTED',
      { '1.1': 'VERSION_UNSUPPORTED' },
    ],
    [
      'assertion',
      'Assertion',
      'IssueInstant',
      INVALID,
      INVALID,
      { [DATE]: INVALID, [PAST]: 'MESSAGE_EXPIRED', [FUTURE]: 'MESSAGE_FROM_FUTURE' },
    ],
    ['assertion', 'Issuer', 'Format', 'ISSUER_MISMATCH', STRICT, { [FORMAT.transient]: 'ISSUER_MISMATCH' }],
    ['assertion', 'NameID', 'Format', STRICT, STRICT, { [FORMAT.persistent]: STRICT }],
    ['assertion', 'NameID', 'NameQualifier', STRICT, STRICT, { ' ': STRICT }],
    [
      'assertion',
      'SubjectConfirmation',
      'Method',
      'CONFIRMATION_INVALID',
      'CONFIRMATION_INVALID',
      { 'urn:other': 'CONFIRMATION_INVALID' },
    ],
    [
      'assertion',
      'SubjectConfirmationData',
      'Recipient',
      'RECIPIENT_MISMATCH',
      'RECIPIENT_MISMATCH',
      { [OTHER]: 'RECIPIENT_MISMATCH' },
    ],
    ['assertion', 'SubjectConfirmationData', 'InResponseTo', STRICT, STRICT, { _other: 'IN_RESPONSE_TO_MISMATCH' }],
    [
      'assertion',
      'SubjectConfirmationData',
      'NotOnOrAfter',
      'CONFIRMATION_INVALID',
      'CONFIRMATION_INVALID',
      { [DATE]: INVALID, [PAST]: 'ASSERTION_EXPIRED' },
    ],
    ['assertion', 'Conditions', 'NotBefore', INVALID, STRICT, { [DATE]: INVALID, [FUTURE]: 'ASSERTION_NOT_YET_VALID' }],
    ['assertion', 'Conditions', 'NotOnOrAfter', INVALID, STRICT, { [DATE]: INVALID, [PAST]: 'ASSERTION_EXPIRED' }],
  ].flatMap(([part, element, name, ifEmpty, ifMissing, others]) =>
    [['', ifEmpty], [null, ifMissing], ...Object.entries(others)].map(([value, code]) => [
      part,
      element,
      name,
      value,
      code,
    ]),
  );
  test.each(attributeCases)('in the %s, %s with %s %j: %s', (part, element, name, value, code) =>
    refuses({ [part]: set(element, name, value) }, code),
  );

  // Each row has the codes for an element that is empty, and that is missing.
  const elementCases = [
    ['response', 'Status', INVALID, INVALID],
    ['response', 'Issuer', INVALID, STRICT],
    ['assertion', 'Issuer', 'ISSUER_MISMATCH', 'ISSUER_MISMATCH'],
    ['assertion', 'Subject', 'CONFIRMATION_INVALID', INVALID],
    ['assertion', 'NameID', STRICT, STRICT],
    ['assertion', 'SubjectConfirmation', 'CONFIRMATION_INVALID', 'CONFIRMATION_INVALID'],
    ['assertion', 'Conditions', 'AUDIENCE_MISMATCH', 'AUDIENCE_MISMATCH'],
    ['assertion', 'AudienceRestriction', 'AUDIENCE_MISMATCH', 'AUDIENCE_MISMATCH'],
    ['assertion', 'Audience', 'AUDIENCE_MISMATCH', 'AUDIENCE_MISMATCH'],
    ['assertion', 'AuthnStatement', 'AUTHN_CONTEXT_UNAVAILABLE', 'AUTHN_STATEMENT_MISSING'],
    ['assertion', 'AuthnContext', 'AUTHN_CONTEXT_UNAVAILABLE', 'AUTHN_CONTEXT_UNAVAILABLE'],
    ['assertion', 'AuthnContextClassRef', 'AUTHN_CONTEXT_UNAVAILABLE', 'AUTHN_CONTEXT_UNAVAILABLE'],
    ['assertion', 'AttributeStatement', STRICT, STRICT],
    ['assertion', 'Attribute', STRICT, STRICT],
    ['assertion', 'AttributeValue', STRICT, STRICT],
  ];
  describe.each(elementCases)('in the %s, %s', (part, element, ifEmpty, ifMissing) => {
    test('empty', () => refuses({ [part]: fill(element, '') }, ifEmpty));
    test('missing', () => refuses({ [part]: remove(element) }, ifMissing));
  });

  const stranger = key('stranger');
  const onlyAssertionSigned = [undefined, provider.signing];
  const withUnsignedCopy: Edit = (xml) =>
    xml.replace(
      elementNamed('Assertion'),
      (found) => set('Assertion', 'ID', '_copy')(found.replace(SIGNATURE, '')) + found,
    );
  test.each([
    ['no signature', { signers: [] }, 'SIGNATURE_MISSING'],
    ['an unsigned assertion', { signers: [provider.signing] }, 'ASSERTION_NOT_SIGNED'],
    ['another’s key on the Response', { signers: [stranger, provider.signing] }, 'SIGNER_UNTRUSTED'],
    ['another’s key on the assertion', { signers: [provider.signing, stranger] }, 'SIGNER_UNTRUSTED'],
    [
      'an unsigned copy of the assertion',
      { signers: onlyAssertionSigned, signed: withUnsignedCopy },
      'SIGNATURE_MISSING',
    ],
    ['an empty Response ID', { signers: onlyAssertionSigned, response: set('Response', 'ID', '') }, INVALID],
    ['no Response ID', { signers: onlyAssertionSigned, response: set('Response', 'ID', null) }, INVALID],
    [
      'an empty assertion ID',
      { signers: onlyAssertionSigned, signed: set('Assertion', 'ID', '') },
      'SIGNATURE_MISPLACED',
    ],
    ['no assertion ID', { signers: onlyAssertionSigned, signed: set('Assertion', 'ID', null) }, 'SIGNATURE_MISPLACED'],
    ['no assertion', { response: (xml) => xml.replace('<!--assertion-->', '') }, 'ASSERTION_MISSING'],
    ['another Issuer on the Response', { response: fill('Issuer', OTHER) }, 'ISSUER_UNKNOWN'],
    [
      'another Format on the Response’s Issuer',
      { response: set('Issuer', 'Format', FORMAT.transient) },
      'ISSUER_MISMATCH',
    ],
    ['another Issuer on the assertion', { assertion: fill('Issuer', OTHER) }, 'ISSUER_MISMATCH'],
    ['another Audience', { assertion: fill('Audience', OTHER) }, 'AUDIENCE_MISMATCH'],
    ['a lower level', { assertion: fill('AuthnContextClassRef', level(1)) }, 'AUTHN_CONTEXT_UNAVAILABLE'],
    [
      'a level’s former name',
      { assertion: fill('AuthnContextClassRef', contextClass('SpidL3')) },
      'AUTHN_CONTEXT_UNAVAILABLE',
    ],
    ['other attributes than were asked for', { assertion: set('Attribute', 'Name', 'address') }, 'USER_ID_MISSING'],
    [
      'a login from before the request',
      { assertion: set('AuthnStatement', 'AuthnInstant', instant(-3600)) },
      'AUTHN_NOT_FRESH',
    ],
  ])('%s', (_, changes, code) => refuses(changes, code));

  test.each([
    ['ErrorCode nr22', true],
    ['ErrorCode nr22. Call this number', false],
  ])('a failure with the message %j, which the page shows: %s', async (text, isShown) => {
    const failure = status('Responder', 'AuthnFailed').replace(
      '</samlp:Status>',
      `<samlp:StatusMessage>${text}</samlp:StatusMessage>$&`,
    );
    const { page } = await refuses(
      { response: (xml) => xml.replace(`${status()}<!--assertion-->`, failure) },
      'STATUS_NOT_SUCCESS',
    );
    expect(page.body.includes('nr22')).toBe(isShown);
  });
});

test('the Issuer of a LogoutRequest and of a LogoutResponse has Format and NameQualifier too', async () => {
  const first = await attempt();
  const { message } = await first.agent.submit(await first.agent.get(`${site.sp}/logout`));
  expect(message.xml).toContain(issuerElement());

  const { agent } = await attempt();
  const Destination = `${site.sp}/SingleLogoutService`;
  const request = provider.message('LogoutRequest', { Destination }, subject);
  const answer = await agent.open(
    `${Destination}?${redirectQuery('SAMLRequest', request, { signer: provider.signing })}`,
    provider.url,
  );
  expect(answer.message.xml).toContain(issuerElement());
  expect((await agent.get(`${site.sp}/session`)).status).toBe(401);
});
