import { beforeAll, expect, test } from 'vitest';
import { Certificate } from '../../../src/security/x509/certificate.js';
import { Agent } from '../../support/agent.js';
import { tryLogin } from '../../support/flows.js';
import { FORMAT, MockIdp, nameId, samlAttribute } from '../../support/mock-peers.js';
import { Admin } from '../../support/set-up.js';
import { METADATA_PATH } from '../../support/site.js';
import { encryptXml } from '../../support/xml.js';

const [spid, cie, eidas] = ['spid', 'cie', 'eidas'].map((name) => new MockIdp(name));
const add = (admin, idp) =>
  admin.must(
    'peer',
    'add',
    idp.name,
    '--preset',
    idp.name,
    '--metadata',
    admin.folder.write(`${idp.name}.xml`, idp.metadata()),
  );
let admin: Admin;
let site;
const requestTo = async (idp) => (await new Agent().get(`${site.sp}/login?idp=${idp.entityId}`)).message;
const attempt = async (idp, make) => {
  const { session, page } = await tryLogin(site, make, `?idp=${idp.entityId}`);
  return session ?? page.code;
};

beforeAll(async () => {
  admin = await Admin.afterInit();
  for (const idp of [spid, cie, eidas]) expect((await add(admin, idp)).stdout).toContain('was not tried live');
  await admin.serve();
  site = { sp: `${admin.url}/saml-sp`, agent: () => new Agent(), causeOf: () => undefined };
});

test.each([
  [spid, 'STRICT_RESPONSE_UNMET'],
  [cie, expect.objectContaining({ nameId: '_a' })],
])('$name asks as the Italian rules say, and accepts level 3', async (idp, withoutIssuerFormat) => {
  const { xml } = await requestTo(idp);
  expect(xml).toMatch(
    /AttributeConsumingServiceIndex="0".*ForceAuthn="true".*format:entity" NameQualifier="http.*transient.*"minimum".*SpidL2/,
  );
  expect(xml).not.toContain('AllowCreate');
  const subject = nameId('\n_a\n', { Format: FORMAT.transient, NameQualifier: idp.entityId });
  const logIn = (level, format = ' Format="urn:oasis:names:tc:SAML:2.0:nameid-format:entity"') =>
    attempt(idp, (to) => {
      const assertion = idp.assertion({ ...to, subject, context: `https://www.spid.gov.it/SpidL${level}` });
      return idp.response(to, idp.sign(assertion.replace('<saml:Issuer', `$&${format}`)));
    });
  expect(await logIn(3)).toMatchObject({ nameId: '_a' });
  expect(await logIn(1)).toBe('AUTHN_CONTEXT_UNAVAILABLE');
  expect(await logIn(3, '')).toEqual(withoutIssuerFormat);
});

test('eidas asks for the minimum data set, and takes only an encrypted assertion in a signed Response', async () => {
  const { xml, binding } = await requestTo(eidas);
  expect([binding, xml.match(/<eidas:RequestedAttribute /g).length]).toEqual(['POST', 4]);
  expect(xml).toMatch(/ForceAuthn="true".*sha256-rsa-MGF1.*>public<.*persistent.*"minimum".*LoA\/substantial/);
  expect(xml).not.toMatch(/AssertionConsumerService|ProtocolBinding/);

  const { body } = await new Agent().get(site.sp + METADATA_PATH);
  const certificate = Certificate.parse(/use="encryption".*?X509Certificate>([^<]+)/.exec(body)[1]);
  const statement = samlAttribute('http://eidas.europa.eu/attributes/naturalperson/CurrentFamilyName', 'Tamm');
  const plain = (to) => eidas.assertion({ ...to, statement, context: 'http://eidas.europa.eu/LoA/high' });
  const encrypted = (to) => eidas.response(to, encryptXml('EncryptedAssertion', plain(to), { certificate }));
  expect(await attempt(eidas, (to) => eidas.sign(encrypted(to)))).toMatchObject({ attributes: { sn: ['Tamm'] } });
  expect(await attempt(eidas, encrypted)).toBe('SIGNATURE_MISSING');
  expect(await attempt(eidas, (to) => eidas.sign(eidas.response(to, plain(to))))).toBe('ASSERTION_NOT_ENCRYPTED');
});

test('a preset keeps the endpoint’s own level, names each SPID IdP apart, and warns of a missing attribute set', async () => {
  const own = await Admin.afterInit();
  own.folder.editJson(
    'config/sp.json',
    (sp) => (sp.requestedAuthnContext = { classes: ['https://www.spid.gov.it/SpidL3'] }),
  );
  expect((await add(own, spid)).stderr).toContain('publish.attributeSets');
  const { displayName, overrides } = own.json('config/peer-spid.json');
  expect([displayName, overrides.requestedAuthnContext]).toEqual(['spid', undefined]);
});
