import type { RequestedAttribute } from '../../federation/metadata/model.js';
import type { SpRequirements } from '../../federation/metadata/sp-requirements.js';
import { NAME_ID_FORMATS } from '../../saml/parts/name-id.js';
import { UsageError } from '../output.js';
import type { NewPeerOptions } from './options.js';
import type { Preset, WrittenRule } from './preset.js';

/** The name that stands for the user ID where an attribute name is expected. */
const USER_ID = 'userId';

/**
 * The common user attributes, each with the names under which SPs request it. The names are in lower case, and have
 * neither separators nor a URI prefix such as "urn:oid:".
 */
const REQUESTED_NAMES: Readonly<Record<string, readonly string[]>> = {
  [USER_ID]: ['uid', 'username', '0.9.2342.19200300.100.1.1'],
  mail: ['mail', 'email', 'emailaddress', '0.9.2342.19200300.100.1.3', '1.2.840.113549.1.9.1'],
  givenName: ['givenname', 'firstname', '2.5.4.42'],
  sn: ['sn', 'surname', 'lastname', '2.5.4.4'],
  displayName: ['displayname', 'fullname', '2.16.840.1.113730.3.1.241'],
  cn: ['cn', '2.5.4.3'],
  groups: ['groups', 'ismemberof', '1.3.6.1.4.1.5923.1.5.1.1'],
  eduPersonPrincipalName: ['edupersonprincipalname', '1.3.6.1.4.1.5923.1.1.1.6'],
};

/** Builds a rule that produces the attribute `name` from the attribute `from`, or from the user ID. */
const ruleFor = (name: string, from: string): WrittenRule =>
  from === USER_ID ? { name, expression: USER_ID } : from === name ? { name } : { name, from };

/**
 * The attributes for an SP that requests none. Some toolkits refuse a login without attributes, so the list includes
 * the user ID, which is the only one of these values that every user has.
 */
export const DEFAULT_ATTRIBUTES = [
  ruleFor('uid', USER_ID),
  ...['mail', 'displayName', 'givenName', 'sn'].map((name) => ({ name })),
];

/**
 * Builds the rule for a RequestedAttribute. The value comes from the entry of REQUESTED_NAMES that matches its Name or
 * FriendlyName. If no entry matches, the value comes from the user attribute that is named like its FriendlyName or, if
 * it has none, like its Name.
 */
function requestedRule({ name, nameFormat, friendlyName }: RequestedAttribute): WrittenRule {
  const userAttributeFor = (requestedName = ''): string | undefined => {
    const unprefixedName = requestedName.slice(
      Math.max(requestedName.lastIndexOf(':'), requestedName.lastIndexOf('/')) + 1,
    );
    return Object.keys(REQUESTED_NAMES).find((userAttribute) =>
      REQUESTED_NAMES[userAttribute]?.includes(unprefixedName.toLowerCase().replace(/[_ -]/g, '')),
    );
  };
  return {
    ...ruleFor(name, userAttributeFor(name) ?? userAttributeFor(friendlyName) ?? friendlyName ?? name),
    nameFormat,
    friendlyName,
  };
}

/** Adds the rules from `--attribute NAME[=FROM]` to `base`, replacing any rule of the same name. */
export function withAttributeFlags(base: readonly WrittenRule[], { attribute = [] }: NewPeerOptions): WrittenRule[] {
  const rulesFromFlags = attribute.map((pair) => {
    const [, name, from] = /^([^=]+)(?:=(.+))?$/s.exec(pair) ?? [];
    if (!name) throw new UsageError('Write each --attribute as NAME, or as NAME=FROM.');
    return ruleFor(name, from ?? name);
  });
  return [...new Map([...base, ...rulesFromFlags].map((rule) => [rule.name, rule])).values()];
}

/** Returns the configuration's short name for a NameID format URI, such as "persistent". */
const shortFormat = (format: string): string | undefined =>
  Object.entries(NAME_ID_FORMATS).find(([, uri]) => uri === format)?.[0];

interface NewTemplate {
  readonly nameId: { readonly format: string };
  readonly attributes: readonly WrittenRule[];
  /**
   * True unless the SP's metadata lists the template's NameID format and no other. The SP might then ask for another
   * format in its AuthnRequests, as many toolkits do by default.
   */
  readonly mayRequestOtherFormat: boolean;
}

/**
 * Builds a new SP's assertion template. The NameID format comes from the first of these that has one: `--name-id`, the
 * vendor preset (`--preset`), and the SP's metadata. `--attribute` adds to the preset's attributes or, if no preset
 * defines attributes, to the attributes that the SP requests.
 */
export function templateFor(options: NewPeerOptions, requirements: SpRequirements | undefined): NewTemplate {
  const { preset } = options;
  const listedFormats = (requirements?.nameIdFormats ?? []).map(shortFormat);
  const formatFromFlag =
    options.nameId === 'email' ? 'emailAddress' : options.nameId && (shortFormat(options.nameId) ?? options.nameId);
  const chosenNameId: NonNullable<Preset['nameId']> = formatFromFlag
    ? { format: formatFromFlag }
    : (preset?.nameId ?? { format: listedFormats.find(Boolean) ?? 'unspecified' });
  // A persistent NameID is opaque and differs for each SP, unless a preset sets `pairwise: false`. It is derived from
  // the user's immutable ID, so that it survives a rename and never passes to a later user with the same name.
  const isPairwise = chosenNameId.format === 'persistent' && chosenNameId.pairwise !== false;
  const nameId = isPairwise ? { ...chosenNameId, fromImmutableId: true } : chosenNameId;
  const requestedRules = (requirements?.attributes ?? []).map(requestedRule);
  const baseRules =
    preset?.attributes ?? (requestedRules.length > 0 || options.attribute ? requestedRules : DEFAULT_ATTRIBUTES);
  return {
    nameId,
    attributes: withAttributeFlags(baseRules, options),
    mayRequestOtherFormat: listedFormats.length !== 1 || listedFormats[0] !== nameId.format,
  };
}
