import type { Attributes } from '../base/attributes.js';
import { limitExceeded, type Limits } from '../base/limits.js';
import { memoize } from '../base/memo.js';
import { clip, type Problem, problem, refusal, SignetError } from '../errors.js';
import type { CertificateSummary } from '../pki/certificate.js';
import { attribute, children, type Element, isNamed, trimmedAttribute, trimXml } from '../xml/dom.js';
import { optionalInstant } from '../xml/instants.js';
import { NAMESPACES, type QName } from '../xml/namespaces.js';
import type { Piece } from '../xml/skeleton.js';
import type { AlgorithmPolicy } from '../xmlsec/algorithms.js';
import type { StartTag } from '../xmlsec/canonical-stream.js';
import { readEntityAttributes } from './entity-attributes.js';
import type { Entity, MetadataDocument, RoleMetadata } from './model.js';
import { readRole, type RoleContext } from './role.js';

/** Plain data, so that it can go to a worker thread. */
export interface ReadOptions extends AlgorithmPolicy {
  /** Base64 certificates. When there are any, the document must be signed by one of them. */
  readonly signers: readonly string[];
  readonly entityIds?: readonly string[];
  readonly limits: Limits;
  readonly maxValidityDays?: number;
  /** Added to each validUntil. */
  readonly skewSeconds?: number;
}

/** SAML core 8.3.6. */
export const MAX_ENTITY_ID_LENGTH = 1024;

const isMetadata = (node: Element): boolean =>
  isNamed(node, 'md:EntityDescriptor') || isNamed(node, 'md:EntitiesDescriptor');

/** What an element takes over from those around it. */
type Inherited = Pick<RoleContext, 'validUntil' | 'entityAttributes'>;

function earliest(node: Element, around: number | undefined, skewSeconds = 0): number | undefined {
  const own = optionalInstant(node, 'validUntil');
  return own === undefined ? around : Math.min(own + skewSeconds * 1000, around ?? Infinity);
}

/** An xs:duration. It only paces refreshes, so a month is taken as 30 days. */
function secondsIn(duration: string | undefined): number | undefined {
  const match = /^P(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?)?$/.exec(
    duration?.trim() ?? '',
  );
  const seconds =
    match &&
    [31_536_000, 2_592_000, 86_400, 3600, 60, 1].reduce((sum, unit, at) => sum + unit * Number(match[at + 1] ?? 0), 0);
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

/** Roughly the memory that a copy takes. */
const bytesIn = memoize((attributes: Attributes) =>
  Object.entries(attributes)
    .flat(2)
    .reduce((sum, text) => sum + text.length + 32, 0),
);

/** Turns a root, and any pieces that were cut out of it, into plain data. */
export class Reader {
  private readonly entities: Entity[] = [];
  private readonly names = new Set<string>();
  private readonly groups = new Map<Element, Inherited>();
  private readonly warnings: Problem[] = [];
  private readonly wanted: ReadonlySet<string> | undefined;
  private seen = 0;
  private inheritedBytes = 0;

  constructor(
    private readonly root: Element,
    private readonly options: ReadOptions,
  ) {
    this.wanted = options.entityIds && new Set(options.entityIds);
    this.visit(root, { validUntil: undefined, entityAttributes: undefined });
  }

  add({ element, parent }: Piece): void {
    const around = this.groups.get(parent);
    if (around && isMetadata(element)) this.visit(element, around);
  }

  /** For an entity that is past a limit. It has no role, but keeps its name from later descriptions and lesser sources. */
  passOver(root: StartTag | undefined, parent: Element, { problem: { message } }: SignetError): void {
    if (!this.groups.has(parent) || root?.namespace !== NAMESPACES.md) return;
    this.seen++;
    const entityId = clip(trimXml(root.attributes.entityID ?? ''), MAX_ENTITY_ID_LENGTH);
    if (this.wanted?.has(entityId) === false) return;
    this.warnings.push(
      problem('METADATA_ENTITY_UNUSABLE', `${entityId || 'EntityDescriptor'}: It is passed over. ${message}`, {
        fix: 'Tell its publisher, or raise that limit under Server.limits.',
      }),
    );
    if (!entityId || entityId.length > MAX_ENTITY_ID_LENGTH || this.names.has(entityId)) return;
    this.entities.push({ entityId });
    this.names.add(entityId);
  }

  /** Those read since the last call. Their strings keep the XML in memory until they are let go of. */
  take(): Entity[] {
    return this.entities.splice(0);
  }

  finish(signature: string | undefined): MetadataDocument {
    const missing = this.options.entityIds?.filter((entityId) => !this.names.has(entityId)) ?? [];
    return {
      entities: this.take(),
      isAggregate: this.seen > 1,
      validUntil: optionalInstant(this.root, 'validUntil'),
      cacheSeconds: secondsIn(attribute(this.root, 'cacheDuration')),
      signature,
      warnings: this.warnings.concat(
        missing.map((entityId) =>
          problem('METADATA_ENTITY_UNUSABLE', `${entityId}: entityIds lists it, but the document has no such entity.`),
        ),
      ),
    };
  }

  private inside(node: Element, { validUntil, entityAttributes }: Inherited): Inherited {
    return {
      validUntil: earliest(node, validUntil, this.options.skewSeconds),
      entityAttributes: readEntityAttributes(node, entityAttributes),
    };
  }

  /** One broken entity or group is passed over, and the rest load. */
  private visit(node: Element, around: Inherited): void {
    const { limits } = this.options;
    // Otherwise a small document could give thousands of entities a copy each of something large.
    if (around.entityAttributes && (this.inheritedBytes += bytesIn(around.entityAttributes)) > limits.metadataBytes)
      throw limitExceeded(limits, 'metadataBytes', 'size of the attributes that entities inherit, added up,');
    const entityId = trimmedAttribute(node, 'entityID');
    const warn = (detail: string, fix?: string): void =>
      void this.warnings.push(
        problem('METADATA_ENTITY_UNUSABLE', `${clip(entityId || node.tagName, MAX_ENTITY_ID_LENGTH)}: ${detail}`, {
          fix,
        }),
      );
    try {
      if (isNamed(node, 'md:EntitiesDescriptor')) {
        const inherited = this.inside(node, around);
        this.groups.set(node, inherited);
        for (const child of children(node).filter(isMetadata)) this.visit(child, inherited);
        return;
      }
      this.seen++;
      if (!entityId) warn('It has no entityID, and is passed over.');
      else if (entityId.length > MAX_ENTITY_ID_LENGTH)
        warn(`Its entityID has more than ${MAX_ENTITY_ID_LENGTH} characters, so it is passed over.`);
      else if (this.names.has(entityId)) warn('It is described twice, and the second is passed over.');
      else if (this.wanted?.has(entityId) !== false) {
        this.entities.push(readEntity(node, entityId, this.inside(node, around), this.options, warn));
        this.names.add(clip(entityId));
      }
    } catch (thrown) {
      if (this.inheritedBytes > limits.metadataBytes) throw thrown;
      warn(`It is passed over. ${refusal(thrown).message}`);
    }
  }
}

function readEntity(
  entity: Element,
  entityId: string,
  inherited: Inherited,
  { skewSeconds }: ReadOptions,
  warn: (detail: string, fix?: string) => void,
): Entity {
  const parsed = new Map<string, CertificateSummary | undefined>();
  const firstUsable = (name: QName): RoleMetadata | undefined => {
    for (const role of children(entity, name)) {
      if (!attribute(role, 'protocolSupportEnumeration')?.split(/\s+/).includes(NAMESPACES.samlp)) continue;
      try {
        const validUntil = earliest(role, inherited.validUntil, skewSeconds);
        return readRole(role, { ...inherited, entity, validUntil, parsed, warn });
      } catch (thrown) {
        warn(`Its ${role.localName} is passed over. ${refusal(thrown).message}`);
      }
    }
    return undefined;
  };
  return { entityId, idp: firstUsable('md:IDPSSODescriptor'), sp: firstUsable('md:SPSSODescriptor') };
}
