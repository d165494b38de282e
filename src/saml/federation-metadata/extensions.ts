import { ENTITY_ATTRIBUTES } from '../../federation/metadata/entity-attributes.js';
import type { RequestedAttribute } from '../../federation/metadata/model.js';
import { type Attributes, collectAttributes } from '../../util/attributes.js';
import { defaultNameFormat } from '../../util/standard-attributes.js';
import { type Content, element, unlessEmpty, type XmlElement } from '../../xml/build.js';
import { NAMESPACES, type QName } from '../../xml/namespaces.js';

/** A text in several languages, by language tag. */
export type Localised = Readonly<Record<string, string>>;

export const CONTACT_TYPES = ['technical', 'support', 'administrative', 'billing', 'security', 'other'] as const;

interface Contact {
  readonly type: (typeof CONTACT_TYPES)[number];
  readonly email: string;
  readonly name?: string;
  readonly surname?: string;
  readonly telephone?: string;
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
  /** The domains of an IdP's scoped attribute values, published as shibmd:Scope. */
  readonly scopes?: readonly string[];
  readonly supportedEntityCategories?: readonly string[];
  readonly errorUrl?: string;
  readonly requestedAttributes?: readonly RequestedAttribute[];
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

/**
 * Builds the AttributeConsumingService, if the SP requests any attributes. The schema requires a ServiceName, so `name`
 * is used for an SP that has no displayName.
 */
export function attributeServiceElement(publish: PublishSettings, name: string): Content {
  const { requestedAttributes = [], displayName = { en: name }, description } = publish;
  const requested = requestedAttributes.map(({ name: Name, nameFormat, friendlyName, isRequired = false }) =>
    element('md:RequestedAttribute', {
      Name,
      NameFormat: nameFormat,
      FriendlyName: friendlyName,
      isRequired: String(isRequired),
    }),
  );
  return (
    requested.length > 0 &&
    element(
      'md:AttributeConsumingService',
      { index: '0', isDefault: 'true' },
      inEachLanguage('md:ServiceName', displayName),
      inEachLanguage('md:ServiceDescription', description),
      requested,
    )
  );
}

/** SAML has no contact type for security, so such a contact has the type "other" and a REFEDS attribute. */
function contactElement({ type, email, name, surname, telephone }: Contact): XmlElement {
  const contact = element(
    'md:ContactPerson',
    { contactType: type === 'security' ? 'other' : type },
    name && element('md:GivenName', {}, name),
    surname && element('md:SurName', {}, surname),
    element('md:EmailAddress', {}, `mailto:${email.replace(/^mailto:/i, '')}`),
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
