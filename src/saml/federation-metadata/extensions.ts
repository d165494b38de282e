import { ENTITY_ATTRIBUTES } from '../../federation/metadata/entity-attributes.js';
import type { RequestedAttribute } from '../../federation/metadata/model.js';
import { type Attributes, collectAttributes } from '../../util/attributes.js';
import { defaultNameFormat } from '../../util/standard-attributes.js';
import { type Content, element, unlessEmpty, type XmlElement } from '../../xml/build.js';
import { NAMESPACES, type QName } from '../../xml/namespaces.js';
import type { ExtensionXml } from '../parts/extensions.js';

/** A text in several languages, by language tag. */
export type Localised = Readonly<Record<string, string>>;

export const CONTACT_TYPES = ['technical', 'support', 'administrative', 'billing', 'security', 'other'] as const;

interface Contact {
  readonly type: (typeof CONTACT_TYPES)[number];
  readonly email: string;
  readonly mailto?: boolean;
  readonly company?: string;
  readonly name?: string;
  readonly surname?: string;
  readonly telephone?: string;
  readonly extensions?: ExtensionXml;
}

/** The content of one AttributeConsumingService. */
interface AttributeSet {
  readonly index?: number;
  readonly name?: Localised;
  readonly description?: Localised;
  readonly attributes: readonly RequestedAttribute[];
}

/** An endpoint's `publish` settings: what a federation requires in metadata besides keys and URLs. */
export interface PublishSettings {
  readonly displayName?: Localised;
  readonly description?: Localised;
  readonly informationUrl?: Localised;
  readonly privacyStatementUrl?: Localised;
  readonly logoUrl?: string;
  readonly logoWidth: number;
  readonly logoHeight: number;
  readonly organization?: { readonly name: Localised; readonly displayName?: Localised; readonly url: Localised };
  readonly contacts: readonly Contact[];
  readonly entityCategories: readonly string[];
  readonly entityAttributes: Attributes;
  readonly extensions?: ExtensionXml;
  /** The domains of an IdP's scoped attribute values, published as shibmd:Scope. */
  readonly scopes?: readonly string[];
  readonly supportedEntityCategories?: readonly string[];
  readonly errorUrl?: string;
  readonly requestedAttributes?: readonly RequestedAttribute[];
  readonly attributeSets?: readonly AttributeSet[];
  /** The subject identifier that an SP requires: `subject-id`, `pairwise-id`, `any` or `none`. */
  readonly subjectId?: string;
}

const inEachLanguage = (name: QName, texts: Localised = {}): XmlElement[] =>
  Object.entries(texts).map(([language, text]) => element(name, {}, text).with({ 'xml:lang': language }));

export function entityAttributesElement(publish: PublishSettings): XmlElement | undefined {
  const valuesByName = collectAttributes([
    [ENTITY_ATTRIBUTES.category, publish.entityCategories],
    [ENTITY_ATTRIBUTES.categorySupport, publish.supportedEntityCategories ?? []],
    [ENTITY_ATTRIBUTES.subjectId, publish.subjectId ? [publish.subjectId] : []],
    ...Object.entries(publish.entityAttributes),
  ]);
  const attributes = Object.entries(valuesByName).map(([name, values]) => {
    const content = values.map((value) => element('saml:AttributeValue', {}, value));
    return values.length > 0 && element('saml:Attribute', { Name: name, NameFormat: defaultNameFormat(name) }, content);
  });
  return unlessEmpty('mdattr:EntityAttributes', ...attributes);
}

export const scopeElements = ({ scopes = [] }: PublishSettings): XmlElement[] =>
  scopes.map((scope) => element('shibmd:Scope', { regexp: 'false' }, scope));

export function uiInfoElement(publish: PublishSettings): XmlElement | undefined {
  const { logoUrl, logoHeight, logoWidth } = publish;
  return unlessEmpty(
    'mdui:UIInfo',
    ...inEachLanguage('mdui:DisplayName', publish.displayName),
    ...inEachLanguage('mdui:Description', publish.description),
    logoUrl !== undefined && element('mdui:Logo', { height: String(logoHeight), width: String(logoWidth) }, logoUrl),
    ...inEachLanguage('mdui:InformationURL', publish.informationUrl),
    ...inEachLanguage('mdui:PrivacyStatementURL', publish.privacyStatementUrl),
  );
}

/** Returns an SP's attribute sets with their indexes. `requestedAttributes`, if there are any, are the first set. */
export function attributeSetsOf({
  requestedAttributes = [],
  attributeSets = [],
  description,
}: Pick<PublishSettings, 'requestedAttributes' | 'attributeSets' | 'description'>): (AttributeSet & {
  index: number;
})[] {
  const first: AttributeSet[] =
    requestedAttributes.length > 0 ? [{ description, attributes: requestedAttributes }] : [];
  return [...first, ...attributeSets].map((set, position) => ({ ...set, index: set.index ?? position }));
}

const requestedAttributeElement = ({
  name,
  nameFormat,
  friendlyName,
  isRequired = false,
}: RequestedAttribute): XmlElement =>
  element('md:RequestedAttribute', {
    Name: name,
    NameFormat: nameFormat,
    FriendlyName: friendlyName,
    isRequired: String(isRequired),
  });

/**
 * Builds an AttributeConsumingService for each attribute set. The schema requires a ServiceName, so `endpointKey` is
 * used for an SP that has no displayName.
 */
export const attributeServiceElements = (publish: PublishSettings, endpointKey: string): Content =>
  attributeSetsOf(publish).map(({ index, name, description, attributes }, position) =>
    element(
      'md:AttributeConsumingService',
      { index: String(index), isDefault: position === 0 ? 'true' : undefined },
      inEachLanguage('md:ServiceName', name ?? publish.displayName ?? { en: endpointKey }),
      inEachLanguage('md:ServiceDescription', description),
      attributes.map(requestedAttributeElement),
    ),
  );

const ITALIAN_NAMESPACES = [
  'https://spid.gov.it/saml-extensions',
  'https://spid.gov.it/invoicing-extensions',
  'https://www.cartaidentita.interno.gov.it/saml-extensions',
];

/** True for a contact with extensions of SPID or CIE, the Italian eID schemes. */
export const followsItalianRules = ({ extensions }: Contact): boolean =>
  extensions?.namespaces.some((namespace) => ITALIAN_NAMESPACES.includes(namespace)) ?? false;

/** SAML has no contact type for security, so such a contact has the type "other" and a REFEDS attribute. */
function contactElement(details: Contact, _index: number, allContacts: readonly Contact[]): XmlElement {
  const {
    type,
    email,
    mailto = !allContacts.some(followsItalianRules),
    company,
    name,
    surname,
    telephone,
    extensions,
  } = details;
  const contact = element(
    'md:ContactPerson',
    { contactType: type === 'security' ? 'other' : type },
    extensions && element('md:Extensions', {}, extensions.content),
    company && element('md:Company', {}, company),
    name && element('md:GivenName', {}, name),
    surname && element('md:SurName', {}, surname),
    element('md:EmailAddress', {}, (mailto ? 'mailto:' : '') + email.replace(/^mailto:/i, '')),
    telephone && element('md:TelephoneNumber', {}, telephone),
  );
  return type === 'security'
    ? contact.with({ 'remd:contactType': `${NAMESPACES.remd}/contactType/security` })
    : contact;
}

export function organizationAndContactElements({ organization, contacts }: PublishSettings): Content {
  return [
    organization &&
      element(
        'md:Organization',
        {},
        inEachLanguage('md:OrganizationName', organization.name),
        inEachLanguage('md:OrganizationDisplayName', organization.displayName ?? organization.name),
        inEachLanguage('md:OrganizationURL', organization.url),
      ),
    contacts.map(contactElement),
  ];
}
