import type { KeyPair } from '../../src/security/keystore/keystore.js';
import { key } from './keys.js';
import { attributes, escape, instant, newId, NS, signXml, x509Data } from './xml.js';

export const BINDING = {
  Redirect: 'HTTP-Redirect',
  POST: 'HTTP-POST',
  SOAP: 'SOAP',
  Artifact: 'HTTP-Artifact',
  PAOS: 'PAOS',
};
export const bindingUri = (name: string) => `urn:oasis:names:tc:SAML:2.0:bindings:${BINDING[name]}`;
export const FORMAT = {
  unspecified: 'urn:oasis:names:tc:SAML:1.1:nameid-format:unspecified',
  emailAddress: 'urn:oasis:names:tc:SAML:1.1:nameid-format:emailAddress',
  persistent: 'urn:oasis:names:tc:SAML:2.0:nameid-format:persistent',
  transient: 'urn:oasis:names:tc:SAML:2.0:nameid-format:transient',
};
export const contextClass = (name: string) => `urn:oasis:names:tc:SAML:2.0:ac:classes:${name}`;

/** Builds a metadata endpoint element, such as a SingleSignOnService. */
export const service = (name: string, binding: string, location: string, more = {}) =>
  `<md:${name}${attributes({ Binding: bindingUri(binding), Location: location, ...more })}/>`;

export const keyDescriptor = (use: string | undefined, pairs: KeyPair[], extra = '') =>
  `<md:KeyDescriptor${attributes({ use })}><ds:KeyInfo>${x509Data(...pairs.map(({ certificate }) => certificate))}</ds:KeyInfo>${extra}</md:KeyDescriptor>`;

/** Builds md:Extensions with shibmd:Scope elements. A RegExp becomes a scope with regexp="true". */
export function scopeExtensions(scopes: (string | RegExp)[], more = '') {
  const scopeElement = (scope) =>
    `<Scope xmlns="urn:mace:shibboleth:metadata:1.0" regexp="${scope instanceof RegExp}">${escape(scope.source ?? scope)}</Scope>`;
  return scopes.length > 0 || more ? `<md:Extensions>${scopes.map(scopeElement).join('')}${more}</md:Extensions>` : '';
}

/** Builds one HTTP-POST AssertionConsumerService for each URL. */
export const consumersAt = (...urls: string[]) =>
  urls.map((url, index) => service('AssertionConsumerService', 'POST', url, { index })).join('');

export const aggregate = (entities: string[], more = {}) =>
  `<md:EntitiesDescriptor xmlns:md="${NS.md}"${attributes(more)}>${entities.join('')}</md:EntitiesDescriptor>`;

export const nameId = (value: string, more = {}) => `<saml:NameID${attributes(more)}>${escape(value)}</saml:NameID>`;

export const samlAttribute = (name: string, ...values: string[]) =>
  `<saml:Attribute Name="${escape(name)}">${values.map((value) => `<saml:AttributeValue>${escape(value)}</saml:AttributeValue>`).join('')}</saml:Attribute>`;

export const status = (code = 'Success', subCode?: string) => {
  const open = (name: string) => `<samlp:StatusCode Value="urn:oasis:names:tc:SAML:2.0:status:${name}"`;
  return `<samlp:Status>${open(code)}>${subCode ? `${open(subCode)}/>` : ''}</samlp:StatusCode></samlp:Status>`;
};

/** A peer that exists only as metadata and messages. Its host is never contacted unless `url` is given. */
class MockPeer {
  readonly entityId: string;
  readonly url: string;
  readonly signing: KeyPair;

  constructor(
    readonly name: string,
    options: { entityId?: string; url?: string; signing?: KeyPair } = {},
  ) {
    this.entityId = options.entityId ?? `https://${name}.invalid/entity`;
    this.url = options.url ?? `https://${name}.invalid`;
    this.signing = options.signing ?? key(name);
  }

  /** Returns this peer's metadata, keyed by the file name that `filePeer` refers to. */
  files(options = {}) {
    return { [`metadata/${this.name}.xml`]: this.metadata(options) };
  }

  protected entity(role: string, services: string, options) {
    const {
      keys = keyDescriptor('signing', [this.signing]) + keyDescriptor('encryption', [this.signing]),
      logout = ['Redirect', 'POST'],
      flags = {},
      root = {},
      logoutUrl = `${this.url}/slo`,
      scopes = [],
      extensions = '',
      entityExtensions = '',
      resolvers = '',
    } = options;
    const logoutServices = logout.map((binding) => service('SingleLogoutService', binding, logoutUrl)).join('');
    return `<md:EntityDescriptor xmlns:md="${NS.md}" xmlns:ds="${NS.ds}"${attributes({ entityID: this.entityId, ...root })}>${scopeExtensions([], entityExtensions)}<md:${role} protocolSupportEnumeration="${NS.samlp}"${attributes(flags)}>${scopeExtensions(scopes, extensions)}${keys}${resolvers}${logoutServices}${services}</md:${role}></md:EntityDescriptor>`;
  }

  /** Builds an unsigned protocol message from this peer. */
  message(kind: string, header: Record<string, unknown> = {}, body = '') {
    const all = attributes({ ID: newId(), Version: '2.0', IssueInstant: instant(), ...header });
    return `<samlp:${kind} xmlns:samlp="${NS.samlp}" xmlns:saml="${NS.saml}"${all}><saml:Issuer>${escape(this.entityId)}</saml:Issuer>${body}</samlp:${kind}>`;
  }

  sign(xml: string, name = /^<(?:\w+:)?(\w+)/.exec(xml)![1], options = {}) {
    return signXml(xml, name, this.signing, options);
  }
}

export class MockSp extends MockPeer {
  get acs() {
    return `${this.url}/acs`;
  }

  metadata({ consumers = service('AssertionConsumerService', 'POST', this.acs, { index: 1 }), ...options } = {}) {
    return this.entity('SPSSODescriptor', consumers, options);
  }
}

export class MockIdp extends MockPeer {
  metadata({ login = ['Redirect', 'POST'], ...options } = {}) {
    return this.entity(
      'IDPSSODescriptor',
      login.map((binding) => service('SingleSignOnService', binding, `${this.url}/sso`)).join(''),
      options,
    );
  }

  /** Builds a valid, unsigned assertion for the SP at `sp`. Each part can be overridden. */
  assertion({ sp, requestId, acs = `${sp}/AssertionConsumerService`, ...parts }) {
    const {
      subject = nameId('alice'),
      confirmation,
      conditions,
      authn,
      statement = samlAttribute('mail', 'alice@example.org'),
      header,
      moreConditions = '',
      context = contextClass('PasswordProtectedTransport'),
    } = parts;
    const data = attributes({ NotOnOrAfter: instant(300), Recipient: acs, InResponseTo: requestId, ...confirmation });
    return [
      `<saml:Assertion xmlns:saml="${NS.saml}"${attributes({ ID: newId(), Version: '2.0', IssueInstant: instant(), ...header })}>`,
      `<saml:Issuer>${escape(this.entityId)}</saml:Issuer>`,
      `<saml:Subject>${subject}<saml:SubjectConfirmation Method="urn:oasis:names:tc:SAML:2.0:cm:bearer"><saml:SubjectConfirmationData${data}/></saml:SubjectConfirmation></saml:Subject>`,
      `<saml:Conditions${attributes({ NotBefore: instant(-5), NotOnOrAfter: instant(300), ...conditions })}><saml:AudienceRestriction><saml:Audience>${sp}</saml:Audience></saml:AudienceRestriction>${moreConditions}</saml:Conditions>`,
      `<saml:AuthnStatement${attributes({ AuthnInstant: instant(), SessionIndex: 'index-1', ...authn })}><saml:AuthnContext><saml:AuthnContextClassRef>${context}</saml:AuthnContextClassRef></saml:AuthnContext></saml:AuthnStatement>`,
      `<saml:AttributeStatement>${statement}</saml:AttributeStatement></saml:Assertion>`,
    ].join('');
  }

  /** Builds an unsigned Response with the given content. */
  response(
    { sp, requestId, acs = `${sp}/AssertionConsumerService` },
    content: string,
    header = {},
    statusXml = status(),
  ) {
    return this.message('Response', { Destination: acs, InResponseTo: requestId, ...header }, statusXml + content);
  }

  /** Builds a typical login Response, which is unsigned and contains one signed assertion. */
  login(target, parts = {}) {
    return this.response(target, this.sign(this.assertion({ ...target, ...parts })));
  }
}
