import type { Limits } from '../base/limits.js';
import { SignetError } from '../errors.js';
import { Certificate } from '../pki/certificate.js';
import { Trust } from '../pki/trust.js';
import type { Element } from '../xml/dom.js';
import type { Outline } from '../xml/outline.js';
import { parseXml } from '../xml/parse.js';
import { limitsOfPieces, Skeleton } from '../xml/skeleton.js';
import { requireBoundedForm } from '../xmlsec/canonical-pieces.js';
import { namespacesWrittenAt, streamCanonicalForm } from '../xmlsec/canonical-stream.js';
import { verifyElement, type Verifying, verifyInPieces, type VerifyOptions } from '../xmlsec/verify.js';
import type { Entity, MetadataDocument } from './model.js';
import { Reader, type ReadOptions, requireMetadata } from './reader.js';

/** Undefined only where no signer is set. */
function whenSigned<T>(
  { signers, legacy, blocked, limits }: ReadOptions,
  verify: (options: VerifyOptions) => T | undefined,
): T | undefined {
  if (signers.length === 0) return undefined;
  const certificates = signers.map((base64) => Certificate.parse(base64));
  const trust = new Trust({ certificates, validatePaths: false, signerSubjects: [], crls: [], legacy, blocked });
  // A pinned key has no dates, so the time does not matter.
  const result = verify({ trust, limits, now: 0 });
  if (result) return result;
  throw new SignetError('SIGNATURE_MISSING', 'The metadata is not signed, but a signer certificate is set.');
}

/** Otherwise it would be called malformed XML, or be refused for its DOCTYPE. */
export function refuseWebPage(bytes: Buffer): void {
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

/** For a small document: as one DOM. */
export function readMetadata(bytes: Buffer, options: ReadOptions): MetadataDocument {
  refuseWebPage(bytes);
  const root = requireMetadata(parseXml(bytes, 'metadata', options.limits));
  const signed = whenSigned(options, (rules) => verifyElement(root, rules, 'metadata'));
  return new Reader(signed?.element ?? root, options).finish(signed?.describe());
}

const EXCLUSIVE = { exclusive: true, comments: false, prefixes: [] };

/** Returns the error of a limit that is exceeded, and throws any other. */
export function unlessOverLimit<T>(read: () => T): T | SignetError {
  try {
    return read();
  } catch (thrown) {
    if (thrown instanceof SignetError && thrown.code === 'LIMIT_EXCEEDED') return thrown;
    throw thrown;
  }
}

/** For a large one: each entity is parsed, digested, read and dropped in turn. */
export class PiecewiseReading {
  private readonly skeleton: Skeleton;
  private readonly verifying: Verifying | undefined;
  private readonly reader: Reader;
  private readonly limits: Limits;
  private streamedLength = 0;

  constructor(outline: Outline, options: ReadOptions) {
    this.skeleton = new Skeleton(outline, options.limits);
    const root = requireMetadata(this.skeleton.root);
    this.verifying = whenSigned(options, (rules) => verifyInPieces(root, outline.mark, rules));
    this.reader = new Reader(root, options);
    this.limits = limitsOfPieces(options.limits);
  }

  /** What it gives is unverified until `finish` has returned. */
  add(bytes: Buffer, linesBefore: number): Entity[] {
    const [parent, digested] = [this.skeleton.nextParent(), this.verifying?.pieces];
    const piece = unlessOverLimit(() =>
      this.skeleton.parse(bytes, parent, { linesBefore, needsDom: digested?.needsDom }),
    );
    if (piece instanceof SignetError) this.addOverLimit(bytes, parent);
    else {
      digested?.add(piece);
      this.reader.add(piece);
    }
    return this.reader.take();
  }

  finish(): MetadataDocument {
    return this.reader.finish(this.verifying?.finish().describe());
  }

  /**
   * Digests an entity without building its tree. It is passed over only if its canonical form is past a limit too.
   * Otherwise anyone on the way could remove a member, by padding it with comments, which the signature does not cover.
   */
  private addOverLimit(bytes: Buffer, parent: Element): void {
    const digested = this.verifying?.pieces;
    const form = digested?.form ?? EXCLUSIVE;
    const [kept, start] = [[] as Buffer[], this.streamedLength];
    const root = streamCanonicalForm(bytes, parent, form, (text) => {
      // Once it is past the limit it will be refused below, so the rest need not be kept.
      if (this.streamedLength - start <= this.limits.entityMetadataBytes) kept.push(Buffer.from(text));
      requireBoundedForm((this.streamedLength += text.length), this.limits);
      digested?.write(text);
    });
    digested?.endPiece();
    const namespaces = namespacesWrittenAt(parent, form);
    const piece = unlessOverLimit(() => this.skeleton.parse(Buffer.concat(kept), parent, { namespaces }));
    if (piece instanceof SignetError) this.reader.passOver(root, parent, piece);
    else this.reader.add(piece);
  }
}
