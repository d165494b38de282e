import { decodeBase64 } from '../../util/base64.js';
import { SignetError } from '../../util/errors.js';
import { decodeText } from '../../util/text.js';

const DER_SEQUENCE = 0x30;

/**
 * DER starts with a SEQUENCE and a long-form length. The second byte is checked too, because the SEQUENCE tag is also
 * the character "0", with which a text file can start.
 */
export const isDer = (file: Buffer): boolean => file[0] === DER_SEQUENCE && (file[1] ?? 0) >= 0x80;

/** Returns the DER objects in a file that is DER, PEM with any text around it, or bare base64. */
export function derObjects(file: Buffer, label: 'CERTIFICATE' | 'X509 CRL'): Buffer[] {
  if (isDer(file)) return [file];
  // A zero byte suggests UTF-16, so the encoding is then detected.
  const text = file.includes(0) ? decodeText(file) : file.toString();
  const blocks = [...text.matchAll(new RegExp(`-----BEGIN ${label}-----([^-]*)-----END`, 'g'))];
  const bodies = blocks.length > 0 ? blocks.map((block) => block[1] ?? '') : [text.trim()];
  const found = bodies.map(decodeBase64).filter((der): der is Buffer => der !== undefined && der.length > 0);
  // A damaged CRL among several is an error, because it may be the one that lists a revoked certificate.
  const beginLineCount = text.split(`-----BEGIN ${label}-----`).length - 1;
  if (label === 'X509 CRL' && found.length < beginLineCount)
    throw new SignetError('CRL_MALFORMED', `Only ${found.length} of the file’s ${beginLineCount} CRLs are intact.`);
  return found;
}
