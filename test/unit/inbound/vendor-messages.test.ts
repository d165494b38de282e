import { beforeAll, describe, expect, test } from 'vitest';
import { sessionOf, spSite, tryLogin } from '../../support/flows.js';
import { MockIdp, nameId, samlAttribute } from '../../support/mock-peers.js';
import { idpAndSp, Site, user } from '../../support/site.js';
import { instant, NS } from '../../support/xml.js';

const idp = new MockIdp('idp');
let site;
beforeAll(async () => (site = await spSite(idp)));

const XS = ' xmlns:xs="http://www.w3.org/2001/XMLSchema" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"';
const SPECIAL_CHARACTERS = 'a\r\nb\tc\u2028d\u0085e😀\uFFFD <&>"]]> ';

/** `before` edits the Response before its assertion is signed in place, and `after` edits what is sent. */
async function sessionFrom({ parts = {}, before = (xml) => xml, after = (xml) => xml, signing = {} }) {
  const { session, code } = await tryLogin(site, (to) =>
    after(idp.sign(before(idp.response(to, idp.assertion({ ...to, ...parts }))), 'Assertion', signing)),
  );
  expect(code).toBeUndefined();
  return session;
}

describe('signatures as vendors write them', () => {
  const onlyOnRoot = (xml) =>
    xml.replace(`<saml:Assertion xmlns:saml="${NS.saml}"`, '<saml:Assertion').replace('<samlp:Response', `$&${XS}`);

  test.each(
    Object.entries({
      'prefixes declared only on the root': { before: onlyOnRoot },
      'the default namespace': {
        before: (xml) => xml.replaceAll('xmlns:saml=', 'xmlns=').replace(/<(\/?)saml:/g, '<$1'),
      },
      'a PrefixList on the transform that names an ancestor’s prefix': {
        before: onlyOnRoot,
        signing: { reference: { inclusiveNamespacesPrefixList: ['xs'] } },
      },
      'a PrefixList on SignedInfo that names an ancestor’s prefix': {
        before: onlyOnRoot,
        signing: { inclusiveNamespacesPrefixList: ['xs', 'samlp'] },
      },
      'the signature as last child': { signing: { location: 'append' } },
      'no KeyInfo': { signing: { certificates: [] } },
      'a certificate wrapped with spaces and &#13;': {
        after: (xml) => xml.replace(/(?<=X509Certificate>)[^<]+/, (text) => text.replace(/.{64}/g, '$&&#13;\n  ')),
      },
      'a comment inside the NameID': { after: (xml) => xml.replace('>alice<', '>al<!-- & < -->ice<') },
      'a CDATA section': { after: (xml) => xml.replace('>alice<', '>a<![CDATA[lic]]>e<') },
      'an XML declaration, a byte-order mark and CRLF': {
        before: (xml) => xml.replaceAll('><saml:', '>\n<saml:'),
        after: (xml) => `\uFEFF<?xml version="1.0"?>\n${xml}\n`.replaceAll('\n', '\r\n'),
      },
      'an unsigned Response with no Destination': { before: (xml) => xml.replace(/ Destination="[^"]*"/, '') },
      'timestamps with seven fractional digits or a UTC offset': {
        parts: {
          conditions: {
            NotBefore: instant(7000).replace('Z', '+02:00'),
            NotOnOrAfter: instant(900).replace('Z', '1234Z'),
          },
        },
      },
    }),
  )('a Response with %s is accepted', async (_, options) => expect((await sessionFrom(options)).nameId).toBe('alice'));

  test('if only the Response is signed, the refusal names wantAssertionsSigned, and turning that off accepts it', async () => {
    const make = (to) => idp.sign(idp.response(to, idp.assertion(to)));
    expect(site.causeOf((await tryLogin(site, make)).page).msg).toContain('wantAssertionsSigned');
    expect((await tryLogin(await spSite(idp, { sp: { wantAssertionsSigned: false } }), make)).session.nameId).toBe(
      'alice',
    );
  });
});

describe('attribute and NameID values', () => {
  test('line breaks, XML syntax characters and unusual Unicode characters are received unchanged', async () => {
    // xml-crypto's parser would normalise a raw U+2028 or U+0085 to a line feed. So they are signed as character
    // references, and replaced with the raw characters afterwards.
    const statement = samlAttribute('a', SPECIAL_CHARACTERS).replace('\u2028', '&#x2028;').replace('\u0085', '&#x85;');
    expect(
      (
        await sessionFrom({
          parts: { statement },
          after: (xml) => xml.replace(/&#x2028;/i, '\u2028').replace(/&#x85;/i, '\u0085'),
        })
      ).attributes,
    ).toEqual({ a: [SPECIAL_CHARACTERS] });
  });

  test('special characters, 2,000 groups and __proto__ pass from IdP to SP unchanged, and are not put in cookies', async () => {
    const attributes = {
      odd: [SPECIAL_CHARACTERS],
      groups: Array.from({ length: 2000 }, (_, at) => `CN=group ${at},OU=Groups,DC=example,DC=org`),
      ['__proto__']: ['x'],
    };
    const template = { nameId: { from: 'odd' }, attributes: Object.keys(attributes).map((name) => ({ name })) };
    const roundTripSite = await Site.start(idpAndSp({ template }), {
      files: { 'users/users.json': { users: [user('alice', 'wonderland', attributes)] } },
    });
    const agent = roundTripSite.agent();
    await agent.logIn(`${roundTripSite.sp}/login`);
    const session = await sessionOf(agent, roundTripSite.sp);
    expect([session.nameId, JSON.stringify(session.attributes)]).toEqual([
      SPECIAL_CHARACTERS,
      JSON.stringify(attributes),
    ]);
    expect([...agent.jar(roundTripSite.url).values()].join().length).toBeLessThan(400);
  });

  test('Attributes of the same name are merged, a NameID value is read as its text, and xsi:nil as empty', async () => {
    const odd = `<saml:Attribute Name="odd"${XS}><saml:AttributeValue>\n${nameId('id')}\n</saml:AttributeValue><saml:AttributeValue xsi:nil="true"/><saml:AttributeValue>a<!---->b</saml:AttributeValue></saml:Attribute>`;
    const statement = samlAttribute('role', 'a') + odd + samlAttribute('role', 'b');
    expect((await sessionFrom({ parts: { statement } })).attributes).toEqual({
      role: ['a', 'b'],
      odd: ['id', '', 'ab'],
    });
  });

  test('an empty AttributeStatement is tolerated', async () =>
    expect((await sessionFrom({ parts: { statement: '' } })).attributes).toEqual({}));

  test('a NameID keeps its white space and qualifiers, and is echoed exactly at logout', async () => {
    const subject = nameId('\n  alice ', {
      Format: 'urn:f',
      NameQualifier: 'q',
      SPNameQualifier: 's',
      SPProvidedID: 'p',
    });
    const { agent, session } = await tryLogin(site, (to) => idp.login(to, { subject }));
    expect(session.nameId).toBe('\n  alice ');
    expect((await agent.logOut(`${site.sp}/logout`, idp.url)).message.xml).toContain(
      ' Format="urn:f" NameQualifier="q" SPNameQualifier="s" SPProvidedID="p">\n  alice </saml:NameID><samlp:SessionIndex>index-1<',
    );
  });
});
