import { NAME_ID_FORMATS } from '../../saml/parts/name-id.js';
import { trimmedText } from '../../xml/dom.js';
import { objectFile } from '../layout.js';
import { DEFAULT_ATTRIBUTES } from '../peer/template.js';
import { type OldEntity, ROLE_DESCRIPTORS } from './old-metadata.js';
import type { PeerFile } from './peers.js';

export const TEMPLATE_FILE = 'template.json';

/** The descriptive parts of metadata. No login depends on them, so they are left for the admin to set under `publish`. */
const DESCRIPTIVE_PARTS = [
  'mdui:UIInfo',
  'md:Organization',
  'md:ContactPerson',
  'mdattr:EntityAttributes',
  'md:AttributeConsumingService',
];

export const nameIdFormatsOf = ({ select, role }: OldEntity): string[] =>
  select(`md:${ROLE_DESCRIPTORS[role]}/md:NameIDFormat`).map(trimmedText).filter(Boolean);

/**
 * Returns the NameID format for the IdP's template. A persistent format is preferred, because SPs keep accounts under
 * it, and an SP that asks for a transient NameID gets one from any template.
 */
export function templateFormatOf(old: OldEntity): string {
  const listed = nameIdFormatsOf(old);
  const known: readonly string[] = Object.values(NAME_ID_FORMATS);
  if (listed.includes(NAME_ID_FORMATS.persistent)) return NAME_ID_FORMATS.persistent;
  return listed.find((format) => known.includes(format)) ?? NAME_ID_FORMATS.transient;
}

const shortNameOf = (format: string): string =>
  Object.entries(NAME_ID_FORMATS).find(([, uri]) => uri === format)?.[0] ?? format;

/** Returns the template for all SPs. It releases no attributes if an aggregate may hold SPs that never got them. */
export const templateFileFor = (old: OldEntity, peers: readonly PeerFile[]): string =>
  objectFile({
    type: 'SamlAssertionConstructionTemplate',
    key: 'default',
    nameId: { format: shortNameOf(templateFormatOf(old)) },
    attributes: peers.some(({ isAggregate }) => isAggregate) ? [] : DEFAULT_ATTRIBUTES,
  });

/** Returns the endpoint's settings that follow from the old metadata, other than its URLs and keys. */
export function settingsOf(old: OldEntity, peers: readonly PeerFile[], canSign: boolean): object {
  const { entityId, role, metadata } = old;
  const common = { entityId, peerSamlMetadataIds: peers.map(({ key }) => key) };
  if (role === 'idp') {
    // SPs that fetch the metadata again would drop scoped attributes if the scopes were gone.
    const scopes = [...new Set(metadata.scopes.flatMap(({ text, isPattern }) => (isPattern ? [] : text)))];
    return {
      ...common,
      ssoServiceSamlAssertionConstructionTemplateIds: ['default'],
      wantRequestMessagesSigned: metadata.wantsSignedRequests || undefined,
      publish: scopes.length > 0 ? { scopes } : undefined,
    };
  }
  const [format, secondFormat] = nameIdFormatsOf(old);
  return {
    ...common,
    ...(!canSign && { signRequestMessages: false, signResponseMessages: false }),
    // Unless the old SP asked for signed assertions, its IdPs may sign only the Response. One of the two is required.
    wantAssertionsSigned: metadata.wantsSignedAssertions,
    nameIdFormat: format && !secondFormat ? shortNameOf(format) : undefined,
    qualifyUserIds: peers.length > 1 || peers.some(({ isAggregate }) => isAggregate) || undefined,
  };
}

/** Returns a sentence for each part of the old metadata, other than services and keys, that is not carried over. */
export function uncopiedPartsOf(old: OldEntity): string[] {
  const descriptive = DESCRIPTIVE_PARTS.filter((name) => old.select(`.//${name}`).length > 0).map((name) =>
    name.replace(/.*:/, ''),
  );
  const issued = [templateFormatOf(old), NAME_ID_FORMATS.transient];
  const otherFormats = old.role === 'idp' ? nameIdFormatsOf(old).filter((format) => !issued.includes(format)) : [];
  return [
    ...otherFormats.map((format) => `The NameID format ${format}. Give the SPs that use it a template of their own.`),
    ...old.metadata.scopes.flatMap(({ text, isPattern }) =>
      isPattern ? `The scope pattern ${text}. Signet publishes only domains.` : [],
    ),
    ...(descriptive.length > 0 ? [`${descriptive.join(', ')}. To publish these again, set them under "publish".`] : []),
  ];
}
