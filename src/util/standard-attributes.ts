import { type Attributes, collectAttributes } from './attributes.js';

const oidsUnder = (arc: string, numbers: Record<string, number | string>): [string, string][] =>
  Object.entries(numbers).map(([name, number]) => [name, `urn:oid:${arc}.${number}`]);

/**
 * Attribute URIs by friendly name, for LDAP's person schemas, eduPerson, eduMember, SCHAC and the OASIS subject
 * identifiers.
 */
const URIS: ReadonlyMap<string, string> = new Map([
  ...oidsUnder('2.5.4', { cn: 3, sn: 4, l: 7, st: 8, street: 9, o: 10, ou: 11, title: 12, description: 13 }),
  ...oidsUnder('2.5.4', { postalAddress: 16, postalCode: 17, telephoneNumber: 20, givenName: 42, initials: 43 }),
  ...oidsUnder('0.9.2342.19200300.100.1', { uid: 1, mail: 3, manager: 10, homePhone: 20, mobile: 41 }),
  ...oidsUnder('2.16.840.1.113730.3.1', {
    departmentNumber: 2,
    employeeNumber: 3,
    employeeType: 4,
    preferredLanguage: 39,
    displayName: 241,
  }),
  ...oidsUnder('1.3.6.1.4.1.5923.1.1.1', {
    eduPersonAffiliation: 1,
    eduPersonNickname: 2,
    eduPersonOrgDN: 3,
    eduPersonOrgUnitDN: 4,
    eduPersonPrimaryAffiliation: 5,
    eduPersonPrincipalName: 6,
    eduPersonEntitlement: 7,
    eduPersonPrimaryOrgUnitDN: 8,
    eduPersonScopedAffiliation: 9,
    eduPersonTargetedID: 10,
    eduPersonAssurance: 11,
    eduPersonPrincipalNamePrior: 12,
    eduPersonUniqueId: 13,
    eduPersonOrcid: 16,
    eduPersonAnalyticsTag: 17,
    eduPersonDisplayPronouns: 18,
  }),
  ['isMemberOf', 'urn:oid:1.3.6.1.4.1.5923.1.5.1.1'],
  ...oidsUnder('1.3.6.1.4.1.25178.1', {
    schacYearOfBirth: '0.2.3',
    schacMotherTongue: '2.1',
    schacGender: '2.2',
    schacDateOfBirth: '2.3',
    schacPlaceOfBirth: '2.4',
    schacCountryOfCitizenship: '2.5',
    schacSn1: '2.6',
    schacSn2: '2.7',
    schacPersonalTitle: '2.8',
    schacHomeOrganization: '2.9',
    schacHomeOrganizationType: '2.10',
    schacCountryOfResidence: '2.11',
    schacUserPresenceID: '2.12',
    schacPersonalPosition: '2.13',
    schacPersonalUniqueCode: '2.14',
    schacPersonalUniqueID: '2.15',
    schacExpiryDate: '2.17',
    schacUserPrivateAttribute: '2.18',
    schacUserStatus: '2.19',
    schacProjectMembership: '2.20',
    schacProjectSpecificRole: '2.21',
  }),
  ['subject-id', 'urn:oasis:names:tc:SAML:attribute:subject-id'],
  ['pairwise-id', 'urn:oasis:names:tc:SAML:attribute:pairwise-id'],
]);

const FRIENDLY_NAMES: ReadonlyMap<string, string> = new Map([...URIS].map(([name, uri]) => [uri, name]));

export const ATTRIBUTE_FORMATS = {
  unspecified: 'urn:oasis:names:tc:SAML:2.0:attrname-format:unspecified',
  basic: 'urn:oasis:names:tc:SAML:2.0:attrname-format:basic',
  uri: 'urn:oasis:names:tc:SAML:2.0:attrname-format:uri',
};

export const defaultNameFormat = (name: string): string =>
  ATTRIBUTE_FORMATS[/^(urn|https?):/.test(name) ? 'uri' : 'basic'];

/** Returns the URI for a standard friendly name. Any other name is returned unchanged. */
export const standardUriOf = (name: string): string => URIS.get(name) ?? name;

export const friendlyNameOf = (uri: string): string | undefined => FRIENDLY_NAMES.get(uri);

export const withFriendlyNames = (attributes: Attributes): Attributes =>
  collectAttributes(Object.entries(attributes).map(([name, values]) => [friendlyNameOf(name) ?? name, values]));
