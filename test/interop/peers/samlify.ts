import samlify from 'samlify';
import { mustRun } from '../../support/command.js';
import { key, keyPem, pems } from '../../support/keys.js';
import { ALICE_ATTRIBUTES } from '../../support/site.js';
import { instant, newId } from '../../support/xml.js';
import { asLists, type LibraryIdp, type LibrarySp, unservedUrl } from './federation.js';

const { binding, format, statusCode } = samlify.Constants.namespace;

// samlify requires a schema validator but includes none. This copy of the OASIS schemas imports only local files.
const SCHEMA = '/usr/lib/python3/dist-packages/onelogin/saml2/schemas/saml-schema-protocol-2.0.xsd';
samlify.setSchemaValidator({
  validate: (input) => mustRun('xmllint', ['--nonet', '--noout', '--schema', SCHEMA, '-'], { input }),
});

const signing = () => ({ privateKey: keyPem(key('samlify')), signingCert: pems(key('samlify')) });

export async function startSamlifySp(idpMetadata: string, { encrypted = false } = {}): Promise<LibrarySp> {
  const acsUrl = `${await unservedUrl()}/acs`;
  const idp = samlify.IdentityProvider({ metadata: idpMetadata, isAssertionEncrypted: encrypted });
  const sp = samlify.ServiceProvider({
    ...signing(),
    entityID: 'urn:test:samlify:sp',
    encPrivateKey: keyPem(key('samlify')),
    encryptCert: pems(key('samlify')),
    authnRequestsSigned: true,
    wantAssertionsSigned: true,
    wantMessageSigned: true,
    assertionConsumerService: [{ Binding: binding.post, Location: acsUrl }],
  });
  return {
    metadata: sp.getMetadata(),
    acsUrl,
    loginUrl: sp.createLoginRequest(idp, 'redirect').context,
    async accept(body) {
      const { extract } = await sp.parseLoginResponse(idp, 'post', { body });
      return { nameId: extract.nameID, attributes: asLists(extract.attributes) };
    },
  };
}

/** samlify's default template leaves the AuthnStatement and the AttributeStatement for the application to write. */
function responseTemplate() {
  const attributes = Object.entries(ALICE_ATTRIBUTES).map(
    ([name, values]) =>
      `<saml:Attribute Name="${name}">${values.map((value) => `<saml:AttributeValue>${value}</saml:AttributeValue>`).join('')}</saml:Attribute>`,
  );
  return samlify.SamlLib.defaultLoginResponseTemplate.context
    .replace(
      '{AuthnStatement}',
      '<saml:AuthnStatement AuthnInstant="{IssueInstant}"><saml:AuthnContext><saml:AuthnContextClassRef>urn:oasis:names:tc:SAML:2.0:ac:classes:Password</saml:AuthnContextClassRef></saml:AuthnContext></saml:AuthnStatement>',
    )
    .replace('{AttributeStatement}', `<saml:AttributeStatement>${attributes.join('')}</saml:AttributeStatement>`);
}

export async function startSamlifyIdp(spMetadata: string, { encrypted = false } = {}): Promise<LibraryIdp> {
  const url = await unservedUrl();
  const entityID = 'urn:test:samlify:idp';
  const sp = samlify.ServiceProvider({ metadata: spMetadata });
  const idp = samlify.IdentityProvider({
    ...signing(),
    entityID,
    wantAuthnRequestsSigned: true,
    isAssertionEncrypted: encrypted,
    singleSignOnService: [{ Binding: binding.redirect, Location: `${url}/sso` }],
    singleLogoutService: [{ Binding: binding.redirect, Location: `${url}/slo` }],
  });
  const acsUrl = sp.entityMeta.getAssertionConsumerService('post') as string;

  function fillIn(requestId: string) {
    const id = newId();
    const now = instant();
    const later = instant(300);
    const context = samlify.SamlLib.replaceTagsByValue(responseTemplate(), {
      ID: id,
      AssertionID: newId(),
      InResponseTo: requestId,
      Issuer: entityID,
      Audience: sp.entityMeta.getEntityID(),
      Destination: acsUrl,
      SubjectRecipient: acsUrl,
      StatusCode: statusCode.success,
      IssueInstant: now,
      ConditionsNotBefore: now,
      ConditionsNotOnOrAfter: later,
      SubjectConfirmationDataNotOnOrAfter: later,
      NameIDFormat: format.persistent,
      NameID: 'alice',
    });
    return { id, context };
  }

  return {
    metadata: idp.getMetadata(),
    async respond({ location, message }) {
      const octetString = new URL(location).search.slice(1).split('&Signature=')[0];
      const request = await idp.parseLoginRequest(sp, 'redirect', { query: message!.fields, octetString });
      const { context } = await idp.createLoginResponse(sp, request, 'post', {}, () =>
        fillIn(request.extract.request.id),
      );
      return { url: acsUrl, response: context };
    },
  };
}
