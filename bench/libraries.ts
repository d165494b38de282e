import { randomUUID } from 'node:crypto';
import { SAML } from '@node-saml/node-saml';
import samlify from 'samlify';
import { BINDINGS } from '../src/federation/metadata/model.js';
import { attributesOf, pemOf, SIGNER, urlsAt } from './fixture.js';

const urls = urlsAt(8080);
const values = attributesOf(10);

const nodeSaml = new SAML({
  idpCert: SIGNER.certificate.pem,
  issuer: urls.sp,
  callbackUrl: urls.acs,
  wantAssertionsSigned: true,
  wantAuthnResponseSigned: true,
});

export async function nodeSamlConsumes(SAMLResponse: string): Promise<void> {
  if (!(await nodeSaml.validatePostResponseAsync({ SAMLResponse })).profile)
    throw new Error('node-saml let nobody in.');
}

// samlify requires a schema validator. This one does nothing, which can only make samlify look faster.
samlify.setSchemaValidator({ validate: () => Promise.resolve('skipped') });

const statement = Object.entries(values).map(
  ([name, value]) =>
    `<saml:Attribute Name="${name}"><saml:AttributeValue>${value}</saml:AttributeValue></saml:Attribute>`,
);
const context = samlify.SamlLib.defaultLoginResponseTemplate.context
  .replace('{AuthnStatement}', '')
  .replace('{AttributeStatement}', `<saml:AttributeStatement>${statement.join('')}</saml:AttributeStatement>`);
const service = [{ Binding: BINDINGS.POST, Location: urls.acs }];
const idp = samlify.IdentityProvider({
  entityID: urls.idp,
  privateKey: pemOf(SIGNER),
  signingCert: SIGNER.certificate.pem,
  singleSignOnService: service,
  singleLogoutService: service,
  loginResponseTemplate: { context, attributes: [] },
});
const sp = samlify.ServiceProvider({
  entityID: urls.sp,
  wantAssertionsSigned: true,
  wantMessageSigned: true,
  assertionConsumerService: service,
});

export async function samlifyIssues(): Promise<string> {
  const fill = (template: string): { id: string; context: string } => {
    const id = `_${randomUUID()}`;
    const now = new Date().toISOString();
    const tags = {
      ID: id,
      AssertionID: `_${randomUUID()}`,
      Issuer: urls.idp,
      Audience: urls.sp,
      Destination: urls.acs,
      IssueInstant: now,
      NameID: 'user0',
    };
    return { id, context: samlify.SamlLib.replaceTagsByValue(template, tags) };
  };
  return (await idp.createLoginResponse(sp, { extract: {} }, 'post', {}, fill)).context;
}

export async function samlifyConsumes(SAMLResponse: string): Promise<void> {
  await sp.parseLoginResponse(idp, 'post', { body: { SAMLResponse } });
}
