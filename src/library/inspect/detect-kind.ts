import { isKeystore } from '../../security/keystore/keystore.js';
import { isDer } from '../../security/x509/pem.js';
import { decodeBase64 } from '../../util/base64.js';
import { signetErrorOrRethrow } from '../../util/errors.js';
import { textOfInput } from './captures.js';
import type { Report } from './report.js';

/** Matches one item before an XML root element: a declaration or processing instruction, a comment or a DOCTYPE. */
const PROLOG = /\s*(?:<\?[^]*?\?>|<!--[^]*?-->|<!DOCTYPE[^[>]*(?:\[[^]*?\])?\s*>)/y;
const METADATA_ROOT = /\s*<(?:[^\s:<>]+:)?Entit(?:y|ies)Descriptor[\s/>]/y;

/** Detects the kind of input from its content, because the name of a pasted or downloaded file is unreliable. */
export function kindOf(input: Buffer): Report['kind'] {
  if (isKeystore(input)) return 'keystore';
  if (isDer(input)) return 'certificates';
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

/**
 * Decodes a certificate, a keystore or metadata that is given as bare base64, a form that the configuration reads too.
 * Any other input is returned as it is, because a message is decoded according to its binding.
 */
export function withoutBase64(input: Buffer): Buffer {
  if (kindOf(input) !== 'message') return input;
  // The configuration's {"base64": ...} also takes the URL-safe alphabet.
  const decoded = decodeBase64(textOfInput(input).replaceAll('-', '+').replaceAll('_', '/'));
  try {
    return decoded && kindOf(decoded) !== 'message' ? decoded : input;
  } catch (thrown) {
    // A deflated message can look like broken UTF-16.
    signetErrorOrRethrow(thrown);
    return input;
  }
}
