import type { Limits } from '../base/limits.js';
import { clip, type Problem, problem, refusal, SignetError } from '../errors.js';
import { Certificate } from '../pki/certificate.js';
import { Trust } from '../pki/trust.js';
import { attribute, children, type Element, isNamed, trimmedAttribute } from '../xml/dom.js';
import { optionalInstant } from '../xml/instants.js';
import { NAMESPACES, type QName } from '../xml/namespaces.js';
import { parseXml } from '../xml/parse.js';
import type { AlgorithmPolicy } from '../xmlsec/algorithms.js';
import { verifyElement } from '../xmlsec/verify.js';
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

class Reader {
  readonly entities = new Map<string, Entity>();
  readonly warnings: Problem[] = [];
  seen = 0;
  private readonly wanted: ReadonlySet<string> | undefined;

  constructor(private readonly options: ReadOptions) {
    this.wanted = options.entityIds && new Set(options.entityIds);
  }

  private inside(node: Element, { validUntil, entityAttributes }: Inherited): Inherited {
    return {
      validUntil: earliest(node, validUntil, this.options.skewSeconds),
      entityAttributes: readEntityAttributes(node, entityAttributes),
    };
  }

  /** One broken entity or group is passed over, and the rest load. */
  visit(node: Element, around: Inherited): void {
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
        for (const child of children(node).filter(isMetadata)) this.visit(child, inherited);
        return;
      }
      this.seen++;
      if (!entityId) warn('It has no entityID, and is passed over.');
      else if (entityId.length > MAX_ENTITY_ID_LENGTH)
        warn(`Its entityID has more than ${MAX_ENTITY_ID_LENGTH} characters, so it is passed over.`);
      else if (this.entities.has(entityId)) warn('It is described twice, and the second is passed over.');
      else if (this.wanted?.has(entityId) !== false)
        this.entities.set(entityId, readEntity(node, entityId, this.inside(node, around), this.options, warn));
    } catch (thrown) {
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
  const parsed = new Map<string, Certificate[]>();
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

function verified(
  root: Element,
  { signers, legacy, blocked, limits }: ReadOptions,
): { root: Element; signature?: string } {
  if (signers.length === 0) return { root };
  const certificates = signers.map((base64) => Certificate.parse(base64));
  const trust = new Trust({ certificates, validatePaths: false, signerSubjects: [], crls: [], legacy, blocked });
  // A pinned key has no dates, so the time does not matter.
  const signed = verifyElement(root, { trust, limits, now: 0 }, 'metadata');
  if (!signed)
    throw new SignetError('SIGNATURE_MISSING', 'The metadata is not signed, but a signer certificate is set.');
  return { root: signed.element, signature: signed.describe() };
}

/** Otherwise it would be called malformed XML, or be refused for its DOCTYPE. */
function refuseWebPage(bytes: Buffer): void {
  const start = bytes.toString('latin1', 0, 4096).replaceAll('\0', '');
  const firstTag = /<(?!\?|!--)[^>]*/.exec(start.replace(/<!--[^]*?-->/g, ''))?.[0] ?? '';
  if (!/^<(!doctype\s+html|html|head|body|meta|script|title)(\s|$)/i.test(firstTag)) return;
  throw new SignetError(
    'METADATA_INVALID',
    'This is an HTML page, such as a login or an error page, and not metadata.',
    {
      fix: 'Give the URL of the metadata itself, which must open without a login. Or download it, and use file.',
    },
  );
}

export function readMetadata(bytes: Buffer, options: ReadOptions): MetadataDocument {
  refuseWebPage(bytes);
  const parsed = parseXml(bytes, 'metadata', options.limits);
  if (!isMetadata(parsed)) {
    const received = `{${parsed.namespaceURI ?? ''}}${parsed.localName}`;
    throw new SignetError('METADATA_INVALID', undefined, {
      expected: 'EntityDescriptor or EntitiesDescriptor',
      received,
    });
  }
  const { root, signature } = verified(parsed, options);
  const reader = new Reader(options);
  reader.visit(root, { validUntil: undefined, entityAttributes: undefined });
  for (const missing of options.entityIds?.filter((entityId) => !reader.entities.has(entityId)) ?? []) {
    reader.warnings.push(
      problem('METADATA_ENTITY_UNUSABLE', `${missing}: entityIds lists it, but the document has no such entity.`),
    );
  }
  return {
    entities: [...reader.entities.values()],
    isAggregate: reader.seen > 1,
    validUntil: optionalInstant(root, 'validUntil'),
    cacheSeconds: secondsIn(attribute(root, 'cacheDuration')),
    signature,
    warnings: reader.warnings,
  };
}
