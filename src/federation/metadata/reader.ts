import type { AlgorithmPolicy } from '../../security/algorithms.js';
import type { StartTag } from '../../security/signing/large-document/stream.js';
import type { CertificateSummary } from '../../security/x509/certificate.js';
import type { Attributes } from '../../util/attributes.js';
import { type Problem, problem, SignetError, signetErrorOrRethrow, truncate } from '../../util/errors.js';
import { limitExceeded, type Limits } from '../../util/limits.js';
import { memoize } from '../../util/memoize.js';
import { attribute, children, type Element, isNamed, trimmedAttribute, trimXml } from '../../xml/dom.js';
import { optionalInstant } from '../../xml/instants.js';
import type { ParsedFragment } from '../../xml/large-document/parsed-outline.js';
import { NAMESPACES, type QName } from '../../xml/namespaces.js';
import { readEntityAttributes } from './entity-attributes.js';
import type { Entity, MetadataDocument, RoleMetadata } from './model.js';
import { readRole, type RoleContext } from './role.js';

/** The options are plain data, so that they can be sent to a worker thread. */
export interface ReadOptions extends AlgorithmPolicy {
  /** Base64 certificates. If there are any, the document must be signed by one of them. */
  readonly signers: readonly string[];
  /** If set, only the entities with these IDs are read. */
  readonly entityIds?: readonly string[];
  readonly limits: Limits;
  readonly maxValidityDays?: number;
  /** The allowed clock skew. Each role stays valid for this long after its own or inherited validUntil. */
  readonly skewSeconds?: number;
}

/** The longest entity ID that SAML core 8.3.6 allows. */
export const MAX_ENTITY_ID_LENGTH = 1024;

const isMetadata = (node: Element): boolean =>
  isNamed(node, 'md:EntityDescriptor') || isNamed(node, 'md:EntitiesDescriptor');

/** The values that an element inherits from the EntitiesDescriptors and the EntityDescriptor around it. */
type Inherited = Pick<RoleContext, 'validUntil' | 'entityAttributes'>;

function earliestValidUntil(node: Element, inherited: number | undefined, skewSeconds = 0): number | undefined {
  const ownValidUntil = optionalInstant(node, 'validUntil');
  return ownValidUntil === undefined ? inherited : Math.min(ownValidUntil + skewSeconds * 1000, inherited ?? Infinity);
}

/** Converts an xs:duration to seconds. A month counts as 30 days, which is precise enough for scheduling refreshes. */
function parseDuration(duration: string | undefined): number | undefined {
  const match = /^P(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?)?$/.exec(
    duration?.trim() ?? '',
  );
  // The factors are the seconds in a year, a month, a day, an hour, a minute and a second.
  const seconds =
    match &&
    [31_536_000, 2_592_000, 86_400, 3600, 60, 1].reduce(
      (sum, unit, index) => sum + unit * Number(match[index + 1] ?? 0),
      0,
    );
  return seconds === null || Number.isNaN(seconds) ? undefined : seconds;
}

export function requireMetadata(root: Element): Element {
  if (isMetadata(root)) return root;
  const received = `{${root.namespaceURI ?? ''}}${root.localName}`;
  throw new SignetError('METADATA_INVALID', undefined, {
    expected: 'EntityDescriptor or EntitiesDescriptor',
    received,
  });
}

/** Estimates the memory that one copy of the attributes takes. */
const estimatedBytes = memoize((attributes: Attributes) =>
  Object.entries(attributes)
    .flat(2)
    .reduce((sum, text) => sum + text.length + 32, 0),
);

/**
 * Converts a metadata document into plain data. A large document arrives in parts: the constructor gets the root
 * element with its entities cut out, and `add` then gets each of those entities (a "fragment").
 */
export class EntityCollector {
  private readonly entities: Entity[] = [];
  private readonly entityIds = new Set<string>();
  /** For each EntitiesDescriptor that was read successfully, the values that its children inherit. */
  private readonly groups = new Map<Element, Inherited>();
  private readonly warnings: Problem[] = [];
  private readonly wantedEntityIds: ReadonlySet<string> | undefined;
  private entityCount = 0;
  /** The estimated total size of the entity attributes that elements have inherited so far. */
  private inheritedBytes = 0;

  constructor(
    private readonly root: Element,
    private readonly options: ReadOptions,
  ) {
    this.wantedEntityIds = options.entityIds && new Set(options.entityIds);
    this.visit(root, { validUntil: undefined, entityAttributes: undefined });
  }

  add({ element, parent }: ParsedFragment): void {
    const inherited = this.groups.get(parent);
    // `inherited` is undefined if the parent is not an EntitiesDescriptor that was read successfully.
    if (inherited && isMetadata(element)) this.visit(element, inherited);
  }

  /**
   * Records an entity that exceeds a parser limit. The entity is recorded without roles, so that neither a later
   * duplicate in this document nor a less trusted metadata source can take its entity ID.
   */
  skipOversized(startTag: StartTag | undefined, parent: Element, { problem: { message } }: SignetError): void {
    if (!this.groups.has(parent) || startTag?.namespace !== NAMESPACES.md) return;
    this.entityCount++;
    const entityId = truncate(trimXml(startTag.attributes.entityID ?? ''), MAX_ENTITY_ID_LENGTH);
    if (this.wantedEntityIds?.has(entityId) === false) return;
    this.warnings.push(
      problem('METADATA_ENTITY_UNUSABLE', `${entityId || 'EntityDescriptor'}: It is passed over. ${message}`, {
        fix: 'Tell its publisher, or raise that limit under Server.limits.',
      }),
    );
    if (!entityId || entityId.length > MAX_ENTITY_ID_LENGTH || this.entityIds.has(entityId)) return;
    this.entities.push({ entityId });
    this.entityIds.add(entityId);
  }

  /**
   * Returns and forgets the entities read since the last call. V8 stores their strings as slices of the XML text, so
   * keeping the entities here would keep all of that text in memory.
   */
  drain(): Entity[] {
    return this.entities.splice(0);
  }

  /** `signature` is a description of the verified signature, or undefined if no signer is configured. */
  finish(signature: string | undefined): MetadataDocument {
    const missing = this.options.entityIds?.filter((entityId) => !this.entityIds.has(entityId)) ?? [];
    return {
      entities: this.drain(),
      isAggregate: this.entityCount > 1,
      validUntil: optionalInstant(this.root, 'validUntil'),
      cacheSeconds: parseDuration(attribute(this.root, 'cacheDuration')),
      signature,
      warnings: this.warnings.concat(
        missing.map((entityId) =>
          problem('METADATA_ENTITY_UNUSABLE', `${entityId}: entityIds lists it, but the document has no such entity.`),
        ),
      ),
    };
  }

  /** Combines the element's own validUntil and entity attributes with the inherited ones. */
  private inheritedWithin(node: Element, { validUntil, entityAttributes }: Inherited): Inherited {
    return {
      validUntil: earliestValidUntil(node, validUntil, this.options.skewSeconds),
      entityAttributes: readEntityAttributes(node, entityAttributes),
    };
  }

  /**
   * Reads an EntityDescriptor, or an EntitiesDescriptor and its children. A broken entity or group is skipped with a
   * warning, and the rest are loaded.
   */
  private visit(node: Element, inherited: Inherited): void {
    const { limits } = this.options;
    // Without this limit, a small document could give each of thousands of entities a copy of something large.
    if (
      inherited.entityAttributes &&
      (this.inheritedBytes += estimatedBytes(inherited.entityAttributes)) > limits.metadataBytes
    )
      throw limitExceeded(limits, 'metadataBytes', 'size of the attributes that entities inherit, added up,');
    const entityId = trimmedAttribute(node, 'entityID');
    const warn = (detail: string, fix?: string): void =>
      void this.warnings.push(
        problem('METADATA_ENTITY_UNUSABLE', `${truncate(entityId || node.tagName, MAX_ENTITY_ID_LENGTH)}: ${detail}`, {
          fix,
        }),
      );
    try {
      if (isNamed(node, 'md:EntitiesDescriptor')) {
        const groupValues = this.inheritedWithin(node, inherited);
        this.groups.set(node, groupValues);
        for (const child of children(node).filter(isMetadata)) this.visit(child, groupValues);
        return;
      }
      this.entityCount++;
      if (!entityId) warn('It has no entityID, and is passed over.');
      else if (entityId.length > MAX_ENTITY_ID_LENGTH)
        warn(`Its entityID has more than ${MAX_ENTITY_ID_LENGTH} characters, so it is passed over.`);
      else if (this.entityIds.has(entityId)) warn('It is described twice, and the second description is passed over.');
      else if (this.wantedEntityIds?.has(entityId) !== false) {
        this.entities.push(readEntity(node, entityId, this.inheritedWithin(node, inherited), this.options, warn));
        // `truncate` copies the ID, so that the set does not keep the entity's XML in memory.
        this.entityIds.add(truncate(entityId));
      }
    } catch (thrown) {
      // Exceeding the limit on inherited attributes fails the whole document, not only this element.
      if (this.inheritedBytes > limits.metadataBytes) throw thrown;
      warn(`It is passed over. ${signetErrorOrRethrow(thrown).message}`);
    }
  }
}

const FIX_FOR_PROTOCOL_LIST = `Ask the publisher to set protocolSupportEnumeration="${NAMESPACES.samlp}" on the role, or set it in your copy.`;

/**
 * Describes the mistake in a protocolSupportEnumeration that does not list SAML 2.0. A role for another protocol, such
 * as SAML 1.1, has no mistake, and gives undefined.
 */
function protocolListMistake(protocols = ''): string | undefined {
  if (protocols.trim() === '') return 'It has no protocolSupportEnumeration, which SAML requires.';
  return /SAML:?2/i.test(protocols)
    ? `Its protocolSupportEnumeration is "${truncate(protocols, 200)}", which does not list ${NAMESPACES.samlp}.`
    : undefined;
}

/** Reads the entity's first usable SAML 2.0 IDPSSODescriptor and its first usable SAML 2.0 SPSSODescriptor. */
function readEntity(
  entity: Element,
  entityId: string,
  entityValues: Inherited,
  { skewSeconds }: ReadOptions,
  warn: (detail: string, fix?: string) => void,
): Entity {
  const certificateCache = new Map<string, CertificateSummary | undefined>();
  const firstUsableRole = (name: QName): RoleMetadata | undefined => {
    for (const role of children(entity, name)) {
      const protocols = attribute(role, 'protocolSupportEnumeration');
      if (!protocols?.split(/\s+/).includes(NAMESPACES.samlp)) {
        const mistake = protocolListMistake(protocols);
        if (mistake) warn(`Its ${role.localName} is passed over. ${mistake}`, FIX_FOR_PROTOCOL_LIST);
        continue;
      }
      try {
        const validUntil = earliestValidUntil(role, entityValues.validUntil, skewSeconds);
        return readRole(role, { ...entityValues, entity, validUntil, certificateCache, warn });
      } catch (thrown) {
        warn(`Its ${role.localName} is passed over. ${signetErrorOrRethrow(thrown).message}`);
      }
    }
    return undefined;
  };
  return { entityId, idp: firstUsableRole('md:IDPSSODescriptor'), sp: firstUsableRole('md:SPSSODescriptor') };
}
