import { createRequire } from 'node:module';
import { readMetadata } from '../../federation/metadata/read.js';
import type { Role, RoleMetadata } from '../../federation/metadata/model.js';
import { SignetError } from '../../util/errors.js';
import { readBytes } from '../../util/files.js';
import { DEFAULT_LIMITS } from '../../util/limits.js';
import { descendants, type Element, isNamed, trimmedAttribute } from '../../xml/dom.js';
import { NAMESPACES } from '../../xml/namespaces.js';
import { parseXml } from '../../xml/parse.js';

export const ROLE_DESCRIPTORS = { idp: 'IDPSSODescriptor', sp: 'SPSSODescriptor' } as const;
export const ROLE_NAMES = { idp: 'IdP', sp: 'SP' } as const;

/** The IdP or SP that Signet replaces. */
export interface OldEntity {
  readonly entityId: string;
  readonly role: Role;
  /** The role as its peers see it. */
  readonly metadata: RoleMetadata;
  /** Evaluates an XPath expression at the EntityDescriptor. */
  readonly select: (expression: string) => Element[];
}

/** The package is loaded without its typings, which would add the browser's DOM types to the whole project. */
const xpath = createRequire(import.meta.url)('xpath') as {
  useNamespaces(namespaces: Record<string, string>): (expression: string, node: Element) => Element[];
};
const selectWithPrefixes = xpath.useNamespaces(NAMESPACES);
const MAX_ENTITIES_IN_FIX = 3;

/**
 * Reads the metadata of the product that Signet replaces. Its signature and expiry are not checked, because the file is
 * the admin's own. If the entity has both roles and none is requested, the IdP is taken.
 */
export async function readOldEntity(file: string, wanted: { entityId?: string; role?: Role }): Promise<OldEntity> {
  const bytes = await readBytes(file);
  const { entities, warnings } = readMetadata(bytes, { signers: [], legacy: [], limits: DEFAULT_LIMITS });
  const [entity, secondMatch] = entities.filter(({ entityId }) => entityId === (wanted.entityId ?? entityId));
  const role = wanted.role ?? (entity?.idp ? 'idp' : 'sp');
  const metadata = entity?.[role];
  if (entity && metadata && !secondMatch) {
    const { entityId } = entity;
    const descriptor = descendants(parseXml(bytes, 'metadata', DEFAULT_LIMITS)).find(
      (node) => isNamed(node, 'md:EntityDescriptor') && trimmedAttribute(node, 'entityID') === entityId,
    );
    if (descriptor)
      return { entityId, role, metadata, select: (expression) => selectWithPrefixes(expression, descriptor) };
  }
  const examples = entities.slice(0, MAX_ENTITIES_IN_FIX).map(({ entityId }) => entityId);
  if (secondMatch || (!entity && entities.length > 0))
    throw new SignetError(
      'METADATA_INVALID',
      secondMatch ? `${file} describes ${entities.length} entities.` : `${file} has no entity ${wanted.entityId}.`,
      { fix: `Give --entity-id the one to replace, such as ${examples.join(' or ')}.` },
    );
  const kind = wanted.role ? ROLE_NAMES[wanted.role] : 'IdP or SP';
  throw new SignetError(
    'METADATA_INVALID',
    [`${file} describes no usable SAML 2.0 ${kind}.`, warnings[0]?.message].filter(Boolean).join(' '),
    { fix: 'Give --metadata the old product’s own metadata, as its peers have it.' },
  );
}
