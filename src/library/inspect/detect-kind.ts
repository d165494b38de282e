import { isJks, isPkcs12 } from '../../security/keystore/pkcs12.js';
import { textOfInput } from './captures.js';
import type { Report } from './report.js';

/** Matches one item before an XML root element: a declaration or processing instruction, a comment or a DOCTYPE. */
const PROLOG = /\s*(?:<\?[^]*?\?>|<!--[^]*?-->|<!DOCTYPE[^[>]*(?:\[[^]*?\])?\s*>)/y;
const METADATA_ROOT = /\s*<(?:[^\s:<>]+:)?Entit(?:y|ies)Descriptor[\s/>]/y;

/** Detects the kind of input from its content, because the name of a pasted or downloaded file is unreliable. */
export function kindOf(input: Buffer): Report['kind'] {
  if (isPkcs12(input) || isJks(input)) return 'keystore';
  // A DER certificate starts with a SEQUENCE tag (0x30) and the marker of a two-byte length (0x82).
  if (input[0] === 0x30 && input[1] === 0x82) return 'certificates';
  const text = textOfInput(input);
  // Text that is not XML is PEM or an encoded message. JSON is a HAR file (a browser's network log), which counts as a
  // message even if it contains PEM text.
  if (!text.startsWith('<')) return !text.startsWith('{') && text.includes('-----BEGIN ') ? 'certificates' : 'message';
  // Both patterns are sticky, so they match only at `lastIndex`. The loop skips everything before the root element.
  let rootOffset = 0;
  for (PROLOG.lastIndex = 0; PROLOG.test(text);) rootOffset = PROLOG.lastIndex;
  METADATA_ROOT.lastIndex = rootOffset;
  return METADATA_ROOT.test(text) ? 'metadata' : 'message';
}
