import type { Limits } from '../base/limits.js';
import { SignetError } from '../errors.js';
import { Certificate } from '../pki/certificate.js';
import { TrustEngine } from '../pki/trust.js';
import type { Element } from '../xml/dom.js';
import type { Outline } from '../xml/outline.js';
import { parseXml } from '../xml/parse.js';
import { fragmentLimits, ParsedOutline } from '../xml/skeleton.js';
import { enforceCanonicalSize } from '../xmlsec/canonical-pieces.js';
import { namespacesWrittenAt, streamCanonicalForm } from '../xmlsec/canonical-stream.js';
import { verifyElement, type FragmentVerification, verifyInFragments, type VerifyOptions } from '../xmlsec/verify.js';
import type { Entity, MetadataDocument } from './model.js';
import { EntityCollector, type ReadOptions, requireMetadata } from './reader.js';

/** Undefined only where no signer is set. */
function verifyIfSignerConfigured<T>(
  { signers, legacy, blocked, limits }: ReadOptions,
  verify: (options: VerifyOptions) => T | undefined,
): T | undefined {
  if (signers.length === 0) return undefined;
  const certificates = signers.map((base64) => Certificate.parse(base64));
  const trust = new TrustEngine({ certificates, validatePaths: false, signerSubjects: [], crls: [], legacy, blocked });
  // A pinned key has no dates, so the time does not matter.
  const result = verify({ trust, limits, now: 0 });
  if (result) return result;
  throw new SignetError('SIGNATURE_MISSING', 'The metadata is not signed, but a signer certificate is set.');
}

/** Otherwise it would be called malformed XML, or be refused for its DOCTYPE. */
export function rejectHtmlPage(bytes: Buffer): void {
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
  rejectHtmlPage(bytes);
  const root = requireMetadata(parseXml(bytes, 'metadata', options.limits));
  const signed = verifyIfSignerConfigured(options, (rules) => verifyElement(root, rules, 'metadata'));
  return new EntityCollector(signed?.element ?? root, options).finish(signed?.describe());
}

const EXCLUSIVE = { exclusive: true, comments: false, prefixes: [] };

/** Returns the error of a limit that is exceeded, and throws any other. */
export function catchLimitError<T>(read: () => T): T | SignetError {
  try {
    return read();
  } catch (thrown) {
    if (thrown instanceof SignetError && thrown.code === 'LIMIT_EXCEEDED') return thrown;
    throw thrown;
  }
}

/** For a large one: each entity is parsed, digested, read and dropped in turn. */
export class AggregateReader {
  private readonly outline: ParsedOutline;
  private readonly verification: FragmentVerification | undefined;
  private readonly reader: EntityCollector;
  private readonly limits: Limits;
  private streamedLength = 0;

  constructor(splitOutline: Outline, options: ReadOptions) {
    this.outline = new ParsedOutline(splitOutline, options.limits);
    const root = requireMetadata(this.outline.root);
    this.verification = verifyIfSignerConfigured(options, (rules) =>
      verifyInFragments(root, splitOutline.placeholder, rules),
    );
    this.reader = new EntityCollector(root, options);
    this.limits = fragmentLimits(options.limits);
  }

  /** What it gives is unverified until `finish` has returned. */
  add(bytes: Buffer, linesBefore: number): Entity[] {
    const [parent, canonicalizer] = [this.outline.nextParent(), this.verification?.fragments];
    const fragment = catchLimitError(() =>
      this.outline.parse(bytes, parent, { linesBefore, needsDom: canonicalizer?.needsDom }),
    );
    if (fragment instanceof SignetError) this.addOversized(bytes, parent);
    else {
      canonicalizer?.add(fragment);
      this.reader.add(fragment);
    }
    return this.reader.drain();
  }

  finish(): MetadataDocument {
    return this.reader.finish(this.verification?.finish().describe());
  }

  /**
   * Digests an entity without building its tree. It is passed over only if its canonical form is past a limit too.
   * Otherwise anyone on the way could remove a member, by padding it with comments, which the signature does not cover.
   */
  private addOversized(bytes: Buffer, parent: Element): void {
    const canonicalizer = this.verification?.fragments;
    const form = canonicalizer?.form ?? EXCLUSIVE;
    const [canonicalChunks, start] = [[] as Buffer[], this.streamedLength];
    const root = streamCanonicalForm(bytes, parent, form, (text) => {
      // Once it is past the limit it will be refused below, so the rest need not be kept.
      if (this.streamedLength - start <= this.limits.entityMetadataBytes) canonicalChunks.push(Buffer.from(text));
      enforceCanonicalSize((this.streamedLength += text.length), this.limits);
      canonicalizer?.write(text);
    });
    canonicalizer?.endFragment();
    const namespaces = namespacesWrittenAt(parent, form);
    const fragment = catchLimitError(() => this.outline.parse(Buffer.concat(canonicalChunks), parent, { namespaces }));
    if (fragment instanceof SignetError) this.reader.skipOversized(root, parent, fragment);
    else this.reader.add(fragment);
  }
}
