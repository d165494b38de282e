import { TrustEngine } from '../../security/cert-path/trust-engine.js';
import { enforceCanonicalSize } from '../../security/signing/large-document/fragments.js';
import { namespacesWrittenAt, streamCanonicalForm } from '../../security/signing/large-document/stream.js';
import {
  type FragmentVerification,
  verifyElement,
  verifyInFragments,
  type VerifyOptions,
} from '../../security/signing/verify.js';
import { Certificate } from '../../security/x509/certificate.js';
import { SignetError } from '../../util/errors.js';
import type { Limits } from '../../util/limits.js';
import type { Element } from '../../xml/dom.js';
import { fragmentLimits, ParsedOutline } from '../../xml/large-document/parsed-outline.js';
import type { Outline } from '../../xml/large-document/split.js';
import { parseXml } from '../../xml/parse.js';
import type { Entity, MetadataDocument } from './model.js';
import { EntityCollector, type ReadOptions, requireMetadata } from './reader.js';

/**
 * Runs `verify` with the configured signers, and throws if the document is unsigned. Returns undefined if no signer is
 * configured.
 */
function verifyIfSignerConfigured<T>(
  { signers, legacy, blocked, limits }: ReadOptions,
  verify: (options: VerifyOptions) => T | undefined,
): T | undefined {
  if (signers.length === 0) return undefined;
  const certificates = signers.map((base64) => Certificate.parse(base64));
  const trust = new TrustEngine({ certificates, validatePaths: false, signerSubjects: [], crls: [], legacy, blocked });
  // The time is irrelevant, because the configured signers are trusted directly and their dates are not checked.
  const result = verify({ trust, limits, now: 0 });
  if (result) return result;
  throw new SignetError('SIGNATURE_MISSING', 'The metadata is not signed, but a signer certificate is set.');
}

/** Gives a clear error for an HTML page, which would otherwise be reported as malformed XML or as having a DOCTYPE. */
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

/** Reads a small document as one DOM. */
export function readMetadata(bytes: Buffer, options: ReadOptions): MetadataDocument {
  rejectHtmlPage(bytes);
  const root = requireMetadata(parseXml(bytes, 'metadata', options.limits));
  const verifiedRoot = verifyIfSignerConfigured(options, (verifyOptions) =>
    verifyElement(root, verifyOptions, 'metadata'),
  );
  return new EntityCollector(verifiedRoot?.element ?? root, options).finish(verifiedRoot?.describe());
}

/** The options with which `addOversized` canonicalizes an entity if no signature is being verified. */
const DEFAULT_C14N_OPTIONS = { exclusive: true, comments: false, prefixes: [] };

/** Returns a LIMIT_EXCEEDED error instead of throwing it. Any other error is thrown. */
export function catchLimitError<T>(read: () => T): T | SignetError {
  try {
    return read();
  } catch (thrown) {
    if (thrown instanceof SignetError && thrown.code === 'LIMIT_EXCEEDED') return thrown;
    throw thrown;
  }
}

/**
 * Reads a large document in parts. The outline is the document with its member entities cut out, and each of those
 * entities is a fragment. Each fragment is parsed, added to the signature's digest, converted to plain data and
 * released.
 */
export class AggregateReader {
  private readonly outline: ParsedOutline;
  private readonly verification: FragmentVerification | undefined;
  private readonly collector: EntityCollector;
  private readonly limits: Limits;
  /** The total length of the canonical forms of all oversized entities so far. */
  private streamedLength = 0;

  constructor(splitOutline: Outline, options: ReadOptions) {
    this.outline = new ParsedOutline(splitOutline, options.limits);
    const root = requireMetadata(this.outline.root);
    this.verification = verifyIfSignerConfigured(options, (verifyOptions) =>
      verifyInFragments(root, splitOutline.placeholder, verifyOptions),
    );
    this.collector = new EntityCollector(root, options);
    this.limits = fragmentLimits(options.limits);
  }

  /** Reads the next entity. The result must not be trusted until `finish` has returned. */
  add(bytes: Buffer, linesBefore: number): Entity[] {
    const parent = this.outline.nextParent();
    const canonicalizer = this.verification?.fragments;
    const fragment = catchLimitError(() =>
      this.outline.parse(bytes, parent, { linesBefore, needsDom: canonicalizer?.needsDom }),
    );
    if (fragment instanceof SignetError) this.addOversized(bytes, parent);
    else {
      canonicalizer?.add(fragment);
      this.collector.add(fragment);
    }
    return this.collector.drain();
  }

  finish(): MetadataDocument {
    return this.collector.finish(this.verification?.finish().describe());
  }

  /**
   * Handles an entity that exceeds a parser limit. Its canonical form is computed without building a tree, is added to
   * the signature's digest, and is then parsed in place of the original. The entity is skipped only if that fails a
   * limit too. Skipping it at once would let an attacker on the network remove a member by padding it with comments,
   * which the signature does not cover. That attack remains possible against a member whose canonical form alone is
   * larger than the configured `entityMetadataBytes`.
   */
  private addOversized(bytes: Buffer, parent: Element): void {
    const canonicalizer = this.verification?.fragments;
    const c14nOptions = canonicalizer?.form ?? DEFAULT_C14N_OPTIONS;
    const canonicalChunks = [] as Buffer[];
    const start = this.streamedLength;
    const root = streamCanonicalForm(bytes, parent, c14nOptions, (text) => {
      // Once the canonical form exceeds the limit, the entity will be skipped, so the rest of it is not kept.
      if (this.streamedLength - start <= this.limits.entityMetadataBytes) canonicalChunks.push(Buffer.from(text));
      enforceCanonicalSize((this.streamedLength += text.length), this.limits);
      canonicalizer?.write(text);
    });
    canonicalizer?.endFragment();
    const namespaces = namespacesWrittenAt(parent, c14nOptions);
    const fragment = catchLimitError(() => this.outline.parse(Buffer.concat(canonicalChunks), parent, { namespaces }));
    if (fragment instanceof SignetError) this.collector.skipOversized(root, parent, fragment);
    else this.collector.add(fragment);
  }
}
