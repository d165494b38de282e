import type { Folder } from '../../support/files.js';
import { attributeIn, attributes, NS } from '../../support/xml.js';

export interface ShibbolethOptions {
  /** Whether Shibboleth's metadata lists SOAP logout, as it does by default. */
  soapLogout?: boolean;
  /** A root certificate in PEM. If it is set, a signature is trusted only if its certificate chains to this root. */
  pkixAnchor?: string;
  /** Extra attributes for the SSO element. With a discoveryURL, Shibboleth has no default IdP. */
  sso?: Record<string, string>;
  /** Whether Shibboleth sends asynchronous LogoutRequests, as it does by default. */
  asynchronous?: boolean;
  /** Whether Shibboleth uses the attribute map and the attribute policy that it ships with. */
  stockAttributes?: boolean;
  /** An MDQ service and its signer’s certificate in PEM, used instead of the IdP’s metadata file. */
  mdq?: { url: string; signer: string };
}

export const logger = (folder: Folder) => `log4j.rootCategory=INFO, out
log4j.appender.out=org.apache.log4j.FileAppender
log4j.appender.out.fileName=${folder.path('peer.log')}
log4j.appender.out.layout=org.apache.log4j.PatternLayout
log4j.appender.out.layout.ConversionPattern=%p %c: %m%n
`;

/** The rules of the default policy that Shibboleth ships with, plus schema validation. */
export const POLICY = `<SecurityPolicies xmlns="urn:mace:shibboleth:3.0:native:sp:config">
  <Policy id="default" validate="true">
    <PolicyRule type="MessageFlow" checkReplay="true" expires="60"/>
    <PolicyRule type="Conditions"><PolicyRule type="Audience"/></PolicyRule>
    <PolicyRule type="ClientCertAuth" errorFatal="true"/>
    <PolicyRule type="XMLSigning" errorFatal="true"/>
    <PolicyRule type="SimpleSigning" errorFatal="true"/>
  </Policy>
  <ExcludedAlgorithms excludeDefaults="true"/>
</SecurityPolicies>`;

const binding = (name: string, path: string) =>
  `<Binding id="urn:oasis:names:tc:SAML:2.0:bindings:${name}" path="${path}"/>`;

export const protocols = ({ soapLogout = true }: ShibbolethOptions) =>
  `<Protocols xmlns="urn:mace:shibboleth:2.0:native:sp:protocols">
  <Protocol id="SAML2">
    <Service id="SSO">
      <Initiator id="SAML2"/>
      ${binding('HTTP-POST', '/SAML2/POST')}
      ${binding('HTTP-POST-SimpleSign', '/SAML2/POST-SimpleSign')}
      ${binding('HTTP-Artifact', '/SAML2/Artifact')}
      ${binding('PAOS', '/SAML2/ECP')}
    </Service>
    <Service id="Logout">
      <Initiator id="SAML2"/>
      ${soapLogout ? binding('SOAP', '/SLO/SOAP') : ''}
      ${binding('HTTP-Redirect', '/SLO/Redirect')}
      ${binding('HTTP-POST', '/SLO/POST')}
    </Service>
  </Protocol>
</Protocols>`;

const attribute = (name: string) =>
  `<Attribute id="${name}" name="${name}" nameFormat="urn:oasis:names:tc:SAML:2.0:attrname-format:basic"/>`;

const nameId = (format: string) =>
  `<Attribute id="nameId" name="urn:oasis:names:tc:SAML:${format}">
    <AttributeDecoder xsi:type="NameIDAttributeDecoder" formatter="$Name"/>
  </Attribute>`;

const OWN_ATTRIBUTES = `<AttributeExtractor type="XML">
  <Attributes xmlns="urn:mace:shibboleth:2.0:attribute-map">
    ${['mail', 'groups', 'salary'].map(attribute).join('')}
    ${['1.1:nameid-format:unspecified', '2.0:nameid-format:transient', '2.0:nameid-format:persistent'].map(nameId).join('')}
  </Attributes>
</AttributeExtractor>`;

const STOCK_ATTRIBUTES = `<AttributeExtractor type="XML" path="/etc/shibboleth/attribute-map.xml"/>
  <AttributeFilter type="XML" path="/etc/shibboleth/attribute-policy.xml"/>`;

const metadataProvider = (folder: Folder, { mdq }: ShibbolethOptions) =>
  mdq
    ? `<MetadataProvider type="MDQ" id="mdq" baseUrl="${mdq.url}" ignoreTransport="true" cacheDirectory="${folder.path('mdq')}">
        <MetadataFilter type="Signature" certificate="${folder.write('signer.pem', mdq.signer)}"/>
      </MetadataProvider>`
    : `<MetadataProvider type="XML" validate="true" path="${folder.path('idp.xml')}"/>`;

/** The back channel here is plain HTTP, so XML signatures and XML encryption take the place of TLS. */
export function spConfig(folder: Folder, options: ShibbolethOptions) {
  const { pkixAnchor, sso = {}, asynchronous = false, stockAttributes } = options;
  const entityID = sso.discoveryURL ? undefined : attributeIn(folder.read('idp.xml'), 'entityID');
  // An ECP request has no target IdP whose metadata lists algorithms, so Shibboleth would default to SHA-1.
  const algorithms = sso.ECP ? { signingAlg: `${NS.more}rsa-sha256`, digestAlg: `${NS.xenc}sha256` } : {};
  return `<SPConfig xmlns="urn:mace:shibboleth:3.0:native:sp:config" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
  <OutOfProcess logger="${folder.path('logger')}"/>
  <InProcess logger="${folder.path('logger')}"/>
  <UnixListener address="${folder.path('shibd.sock')}"/>
  <ApplicationDefaults entityID="urn:test:shibboleth" signing="true" encryption="true"
      requireTransportAuth="false" requireConfidentiality="false"${attributes(algorithms)}>
    <Sessions handlerSSL="false" cookieProps="http" redirectLimit="exact" relayState="ss:mem">
      <SSO${attributes({ entityID, ...sso })}>SAML2</SSO>
      <Logout asynchronous="${asynchronous}">SAML2</Logout>
      <Handler type="MetadataGenerator" Location="/Metadata"/>
    </Sessions>
    ${metadataProvider(folder, options)}
    ${pkixAnchor ? `<TrustEngine type="StaticPKIX" verifyDepth="2" certificate="${folder.path('anchor.pem')}"/>` : ''}
    ${stockAttributes ? STOCK_ATTRIBUTES : OWN_ATTRIBUTES}
    <AttributeResolver type="Query" subjectMatch="true"/>
    <CredentialResolver type="File" key="${folder.path('key.pem')}" certificate="${folder.path('certificate.pem')}"/>
  </ApplicationDefaults>
  <SecurityPolicyProvider type="XML" validate="true" path="${folder.path('policy.xml')}"/>
  <ProtocolProvider type="XML" validate="true" path="${folder.path('protocols.xml')}"/>
</SPConfig>`;
}
