import { randomBytes } from 'node:crypto';
import { BINDINGS } from '../src/federation/metadata/model.js';
import { softwareCredential } from '../src/security/keystore/private-key.js';
import { type Content, element, serialize, type XmlElement } from '../src/xml/build.js';
import { NAMESPACES, type QName } from '../src/xml/namespaces.js';
import { keyInfo, signElement } from '../src/security/signing/sign.js';
import { SP_KEY } from './fixture.js';
import { upTo } from './measure.js';

export const entityIdOf = (at: number): string => `https://sp${at}.example.org`;

const MODULUS_OFFSET = SP_KEY.certificate.der.indexOf(
  Buffer.from(SP_KEY.certificate.publicKey.export({ format: 'jwk' }).n ?? '', 'base64url'),
);

/**
 * Builds a KeyDescriptor with a unique certificate, so that no metadata reader benefits from a cache. Altering the
 * modulus breaks the certificate’s signature, but nothing verifies that signature in metadata.
 */
function keyDescriptor(use: string): XmlElement {
  const der = Buffer.from(SP_KEY.certificate.der);
  randomBytes(32).copy(der, MODULUS_OFFSET + 8);
  const certificate = element('ds:X509Certificate', {}, der.toString('base64').replace(/.{64}/g, '$&\n'));
  return element('md:KeyDescriptor', { use }, element('ds:KeyInfo', {}, element('ds:X509Data', {}, certificate)));
}

const indented = (name: QName, attributes: Record<string, string>, ...parts: XmlElement[]): XmlElement =>
  element(
    name,
    attributes,
    parts.flatMap((part): Content[] => ['\n    ', part]),
    '\n  ',
  );

const inLanguages = (name: QName, english: string, czech: string): XmlElement[] => [
  element(name, {}, english).with({ 'xml:lang': 'en' }),
  element(name, {}, czech).with({ 'xml:lang': 'cs' }),
];

/** Builds an SP entity typical of research federations: 6.6 kB, with two certificates and text outside Latin-1. */
function entity(at: number): XmlElement {
  const base = entityIdOf(at);
  const service = (name: QName, binding: keyof typeof BINDINGS, more = {}): XmlElement =>
    element(name, { Binding: BINDINGS[binding], Location: `${base}/saml/${binding}`, ...more });
  const names = (name: QName): XmlElement[] => inLanguages(name, `Service ${at}`, `Služba ${at}`);
  const requested = upTo(5).map((number) =>
    element('md:RequestedAttribute', {
      Name: `urn:oid:1.3.6.1.4.1.5923.1.1.1.${number + 1}`,
      NameFormat: 'urn:oasis:names:tc:SAML:2.0:attrname-format:uri',
    }),
  );
  const uiInfo = [
    ...names('mdui:DisplayName'),
    ...inLanguages('mdui:Description', 'A service. '.repeat(24), 'Služba. '.repeat(24)),
  ];
  const role = indented(
    'md:SPSSODescriptor',
    { protocolSupportEnumeration: NAMESPACES.samlp },
    indented(
      'md:Extensions',
      {},
      indented('mdui:UIInfo', {}, ...uiInfo, element('mdui:Logo', { height: '16', width: '16' }, `${base}/logo.png`)),
    ),
    ...['signing', 'encryption'].map(keyDescriptor),
    ...(['SOAP', 'Redirect', 'POST'] as const).map((binding) => service('md:SingleLogoutService', binding)),
    ...(['POST', 'Artifact', 'PAOS'] as const).map((binding, index) =>
      service('md:AssertionConsumerService', binding, { index: String(index) }),
    ),
    indented('md:AttributeConsumingService', { index: '1' }, ...names('md:ServiceName'), ...requested),
  );
  const organization = indented(
    'md:Organization',
    {},
    ...names('md:OrganizationName'),
    ...names('md:OrganizationDisplayName'),
    ...inLanguages('md:OrganizationURL', base, base),
  );
  const contact = indented(
    'md:ContactPerson',
    { contactType: 'technical' },
    element('md:EmailAddress', {}, `mailto:admin@sp${at}.example.org`),
  );
  return indented('md:EntityDescriptor', { entityID: base }, role, organization, contact);
}

export async function signedAggregate(entities: number): Promise<Buffer> {
  const root = element(
    'md:EntitiesDescriptor',
    { ID: '_federation' },
    upTo(entities).map((at) => ['\n', entity(at)]),
  );
  const signer = {
    key: softwareCredential(SP_KEY).key,
    algorithm: 'RSA_SHA256',
    keyInfo: keyInfo(SP_KEY.chain),
  } as const;
  return Buffer.from(serialize(await signElement(root, signer, 0)));
}
