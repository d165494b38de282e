import { SignetError, withErrorCode } from '../../util/errors.js';
import { fromBer, oidOf } from '../x509/asn1.js';
import type { Certificate } from '../x509/certificate.js';
import { contentOf, type Der, derAt, encodingOf, partsOf, TAG } from '../x509/der.js';
import type { DistinguishedName } from '../x509/names.js';
import { asnConvert, x509 } from '../x509/structures.js';
import { directoryNamesIn } from './distribution-points.js';

/** 'on hold' is the reason certificateHold, and 'removed' is removeFromCRL, with which a delta CRL ends a hold. */
export type CrlStatus = 'revoked' | 'on hold' | 'removed';

/** How many entries `index` reads before it yields. */
const ENTRIES_PER_STEP = 4000;
const MAX_ENTRY_BYTES = 4096;
/**
 * The limit on the entries that one lookup examines. Only an indirect CRL, which covers several CAs, has a reason to
 * list one serial number several times.
 */
const MAX_MATCHES = 16;
/** The last numbers of the OIDs of the entry extensions reasonCode (2.5.29.21) and certificateIssuer (2.5.29.29). */
const REASON_CODE = 21;
const CERTIFICATE_ISSUER = 29;
/** The keys are RFC 5280's reason codes certificateHold and removeFromCRL. */
const STATUS_BY_REASON: Record<number, CrlStatus> = { 6: 'on hold', 8: 'removed' };

/**
 * Returns the FNV-1a hash of a serial number. The hash only narrows the search, and each match is then compared in
 * full.
 */
function hashOf(bytes: Buffer, start: number, end: number): number {
  let hash = 0x811c9dc5;
  for (let offset = start; offset < end; offset++) hash = Math.imul(hash ^ (bytes[offset] ?? 0), 0x1000193);
  return hash | 0;
}

/**
 * One revoked certificate. `issuer` locates its certificateIssuer extension, and `unknownCritical` locates the OID of a
 * critical extension that Signet does not process.
 */
interface Entry {
  readonly serial: Der;
  readonly end: number;
  reason?: number;
  issuer?: Der;
  unknownCritical?: Der;
}

/** Parses the entry of revokedCertificates that begins at the offset `start`. */
function entryAt(bytes: Buffer, start: number, limit: number): Entry {
  const { content, end } = derAt(bytes, start, limit, TAG.sequence);
  if (end - content > MAX_ENTRY_BYTES) throw new Error('an entry is too large');
  const serial = derAt(bytes, content, end, TAG.integer);
  const date = derAt(bytes, serial.end, end);
  if (date.tag !== TAG.utcTime && date.tag !== TAG.time) throw new Error('an entry has no date');
  const entry: Entry = { serial, end };
  for (const extension of date.end < end ? partsOf(bytes, derAt(bytes, date.end, end, TAG.sequence)) : []) {
    const id = derAt(bytes, extension.content, extension.end, TAG.oid);
    // An extension is an OID, an optional `critical` BOOLEAN, and an OCTET STRING.
    const secondField = derAt(bytes, id.end, extension.end);
    const value = derAt(bytes, secondField.tag === TAG.boolean ? secondField.end : id.end, extension.end, TAG.octets);
    // 0x551d is the encoding of 2.5.29, under which the standard extensions are numbered.
    const extensionNumber =
      id.end - id.content === 3 && bytes.readUInt16BE(id.content) === 0x551d ? bytes[id.content + 2] : undefined;
    if (extensionNumber === REASON_CODE)
      entry.reason = bytes[derAt(bytes, value.content, value.end, TAG.enumerated).end - 1];
    else if (extensionNumber === CERTIFICATE_ISSUER) entry.issuer = value;
    else if (secondField.tag === TAG.boolean && bytes[secondField.content]) entry.unknownCritical = id;
  }
  return entry;
}

/**
 * A CRL's entries. They stay in DER to save memory. The index has only each entry's offset (`starts`) and the hash of
 * its serial number (`hashes`).
 */
export class CrlEntries {
  size = 0;
  /** The OID of the first critical entry extension that Signet does not process. */
  unknownCritical?: string;
  private starts = new Uint32Array();
  private hashes = new Int32Array();
  /**
   * The entries that have a certificateIssuer extension. In an indirect CRL, that extension also applies to the entries
   * that follow (RFC 5280 section 5.3.3).
   */
  private readonly issuerEntryIndexes: number[] = [];

  constructor(
    private readonly bytes: Buffer,
    /** The position of revokedCertificates in `bytes`, if the CRL has that field. */
    private readonly list: Der | undefined,
  ) {}

  get hasIssuerExtensions(): boolean {
    return this.issuerEntryIndexes.length > 0;
  }

  /** Validates and indexes every entry. It yields regularly, so that the caller can let the event loop run. */
  *index(): Generator<void> {
    const { bytes } = this;
    const { content = 0, end = 0 } = this.list ?? {};
    // The shortest entry that `entryAt` accepts has six bytes, with an empty serial number and an empty date.
    const capacity = Math.ceil((end - content) / 6);
    const starts = new Uint32Array(capacity);
    const hashes = new Int32Array(capacity);
    for (let offset = content; offset < end; this.size++) {
      const { serial, issuer, unknownCritical, end: next } = entryAt(bytes, offset, end);
      starts[this.size] = offset;
      hashes[this.size] = hashOf(bytes, serial.content, serial.end);
      if (issuer) this.issuerEntryIndexes.push(this.size);
      if (unknownCritical) this.unknownCritical ??= oidOf(fromBer(encodingOf(bytes, unknownCritical)));
      offset = next;
      if (this.size % ENTRIES_PER_STEP === ENTRIES_PER_STEP - 1) yield;
    }
    [this.starts, this.hashes] = [starts.slice(0, this.size), hashes.slice(0, this.size)];
  }

  /** Returns the certificate's status in this CRL. If it is listed twice, the more severe status wins. */
  statusOf({ details }: Certificate, crlIssuer: DistinguishedName): CrlStatus | undefined {
    const { bytes } = this;
    const serial = Buffer.from(details.serialNumber, 'hex');
    const hash = hashOf(serial, 0, serial.length);
    const found = new Set<CrlStatus>();
    for (let entryIndex = -1, matches = 0; (entryIndex = this.hashes.indexOf(hash, entryIndex + 1)) >= 0;) {
      if (++matches > MAX_MATCHES)
        throw new SignetError('CRL_MALFORMED', `The CRL of "${crlIssuer.text}" repeats a serial number too often.`);
      const entry = entryAt(bytes, this.starts[entryIndex] ?? 0, bytes.length);
      if (
        contentOf(bytes, entry.serial).equals(serial) &&
        this.issuersAt(entryIndex, crlIssuer).includes(details.issuer.id)
      )
        found.add(STATUS_BY_REASON[entry.reason ?? 0] ?? 'revoked');
    }
    return (['revoked', 'on hold', 'removed'] as const).find((status) => found.has(status));
  }

  /**
   * Returns the names of the CA that issued an entry's certificate, each as a `DistinguishedName.id`. The names come
   * from the nearest certificateIssuer extension at or before the entry, or else the CA is the CRL's own issuer.
   */
  private issuersAt(index: number, crlIssuer: DistinguishedName): string[] {
    const issuerEntryIndex = this.issuerEntryIndexes.findLast((entryIndex) => entryIndex <= index);
    const issuerExtension =
      issuerEntryIndex !== undefined &&
      entryAt(this.bytes, this.starts[issuerEntryIndex] ?? 0, this.bytes.length).issuer;
    if (!issuerExtension) return [crlIssuer.id];
    return withErrorCode('CRL_MALFORMED', `An entry’s issuer in the CRL of "${crlIssuer.text}" cannot be read`, () =>
      directoryNamesIn(asnConvert().parse(contentOf(this.bytes, issuerExtension), x509().CertificateIssuer)),
    );
  }
}
