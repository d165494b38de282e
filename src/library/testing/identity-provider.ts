import { BINDINGS } from '../../federation/metadata/model.js';
import { createSignet } from '../../index.js';
import { decodePost, decodeRedirect } from '../../saml/bindings/decode.js';
import { Parameters } from '../../saml/bindings/parameters.js';
import { ROUTES } from '../../saml/endpoint.js';
import { issuerOf } from '../../saml/inbound/gate.js';
import { PASSWORD_PROTECTED_TRANSPORT, readRequestedContext } from '../../saml/parts/authn-context.js';
import { keyInfo } from '../../security/signing/sign.js';
import { generateKeyPair } from '../../security/x509/generate.js';
import type { SignetError } from '../../util/errors.js';
import { DEFAULT_LIMITS } from '../../util/limits.js';
import { randomReference } from '../../util/tokens.js';
import { element, serialize, unlessEmpty } from '../../xml/build.js';
import { attribute, type Element, optionalChild } from '../../xml/dom.js';
import { NAMESPACES } from '../../xml/namespaces.js';
import type { ConfigObject } from '../types.js';
import { pageOf, requestFor } from './browser.js';
import { TestLoginError } from './errors.js';
import { failureOn, type Navigation, nextNavigation } from './page.js';
import type { TestIdpOptions } from './types.js';
import type { AssertedUser } from './user.js';

const CONTEXT_PATH = '/idp';

function authnRequestIn({ url, form }: Navigation): Element {
  const decode = form ? decodePost : decodeRedirect;
  return decode(new Parameters(form?.toString() ?? url.search.slice(1)), DEFAULT_LIMITS).root;
}

/** Describes the SP by its metadata if that is available, and otherwise by its request. */
function peerOf(request: Element, metadata: string | undefined): ConfigObject {
  const common = { type: 'SamlMetadata', key: 'sp', ignoreNameIdPolicy: 'always' } as const;
  if (metadata) return { ...common, xml: metadata };
  const assertionConsumerServiceUrl = attribute(request, 'AssertionConsumerServiceURL');
  if (assertionConsumerServiceUrl) return { ...common, entityId: issuerOf(request), assertionConsumerServiceUrl };
  throw new TestLoginError(
    `The AuthnRequest names no ACS URL, and the application does not serve the SP’s metadata. Let Signet answer ${ROUTES.metadata} under the SP’s path.`,
  );
}

/** The IdP's key and metadata. Each login is answered by a Signet of its own, so logins share no user and no SP. */
export class IdentityProvider {
  /** The top-level domain "invalid" is reserved, so this host can never exist (RFC 2606). */
  readonly origin = `https://test-idp-${randomReference()}.invalid`;
  readonly entityId: string;
  readonly metadata: string;
  // An EC key takes about a millisecond to generate, and an RSA key can take a second.
  private readonly keyPair = generateKeyPair(
    { commonName: 'Signet test IdP', type: 'ec-256', days: 365, chain: false },
    Date.now(),
  );

  constructor({ entityId, scopes = [] }: TestIdpOptions) {
    const baseUrl = this.origin + CONTEXT_PATH;
    this.entityId = entityId ?? baseUrl;
    // No SOAP service is published, because an SP would try to connect to it.
    const role = element(
      'md:IDPSSODescriptor',
      { protocolSupportEnumeration: NAMESPACES.samlp },
      unlessEmpty(
        'md:Extensions',
        scopes.map((scope) => element('shibmd:Scope', { regexp: 'false' }, scope)),
      ),
      element('md:KeyDescriptor', { use: 'signing' }, keyInfo([this.keyPair.certificate])),
      element('md:SingleLogoutService', { Binding: BINDINGS.Redirect, Location: baseUrl + ROUTES.singleLogout }),
      [BINDINGS.Redirect, BINDINGS.POST].map((Binding) =>
        element('md:SingleSignOnService', { Binding, Location: baseUrl + ROUTES.singleSignOn }),
      ),
    );
    this.metadata = serialize(element('md:EntityDescriptor', { entityID: this.entityId }, role));
  }

  /** Answers an AuthnRequest, and returns the POST that takes the Response to the SP. */
  async answer(navigation: Navigation, user: AssertedUser, spMetadata: string | undefined): Promise<Navigation> {
    const request = authnRequestIn(navigation);
    const contextClass = user.contextClass ?? readRequestedContext(request)?.classes[0] ?? PASSWORD_PROTECTED_TRANSPORT;
    const login = { id: 'user', attributes: { nameId: user.id }, contextClass };
    let refusal: SignetError | undefined;
    const signet = await createSignet({
      config: this.configFor(request, user, spMetadata),
      environment: {},
      users: { users: { current: () => ({ ...login, authenticatedAt: new Date() }) } },
      onRefusal: ({ error }) => void (refusal ??= error),
    });
    try {
      // The IdP redirects to its own pages for a posted request and for ForceAuthn, and the user is always logged in.
      for (let next = navigation; ;) {
        const page = await pageOf(next.url, await signet.fetch(requestFor(next)));
        if (refusal) throw refusalError(refusal);
        const following = nextNavigation(page);
        if (!following) throw failureOn(page, 'The test IdP sent no Response');
        if (following.url.origin !== this.origin) return following;
        const returnTo = following.url.searchParams.get('returnTo');
        next = returnTo ? { url: new URL(returnTo) } : following;
      }
    } finally {
      await signet.close();
    }
  }

  private configFor(request: Element, user: AssertedUser, spMetadata: string | undefined): ConfigObject[] {
    const { privateKey, certificate } = this.keyPair;
    const policy = optionalChild(request, 'samlp:NameIDPolicy');
    const format = user.nameIdFormat ?? (policy && attribute(policy, 'Format'));
    return [
      { type: 'Server', publicUrl: this.origin },
      {
        type: 'Keystore',
        key: 'keys',
        privateKey: privateKey.export({ type: 'pkcs8', format: 'pem' }).toString(),
        certificateFile: { text: certificate.pem },
      },
      { type: 'AppUserSource', key: 'users', loginUrl: '/application-login' },
      {
        type: 'SamlAssertionConstructionTemplate',
        key: 'template',
        nameId: { format, from: 'nameId', pairwise: false },
        attributes: user.attributes,
      },
      peerOf(request, spMetadata),
      {
        type: 'SamlIdPEndpoint',
        key: 'idp',
        contextPath: CONTEXT_PATH,
        entityId: this.entityId,
        keystore: { keystoreId: 'keys' },
        peerSamlMetadataIds: ['sp'],
        ssoServiceSamlAssertionConstructionTemplateIds: ['template'],
        // Metadata cannot say that an SP requires encryption, so every SP that publishes a key for it gets it.
        encryptAssertions: spMetadata?.includes('use="encryption"') ?? false,
      },
    ];
  }
}

function refusalError(cause: SignetError): TestLoginError {
  const { code, message, expected, received } = cause;
  const values = expected && received ? ` Expected: ${expected}. Received: ${received}.` : '';
  return new TestLoginError(`The test IdP refused the AuthnRequest (${code}). ${message}${values}`, { code, cause });
}
