/**
 * Decodes base64 strictly, allowing only white space between the digits. Node's own decoder skips invalid characters.
 */
export function decodeBase64(text: string): Buffer | undefined {
  const bytes = Buffer.from(text, 'base64');
  // Canonical base64 survives a round trip, so only other text needs the pattern.
  if (bytes.toString('base64') === text) return bytes;
  return /^[A-Za-z0-9+/ \t\r\n]*(?:=[ \t\r\n]*){0,2}$/.test(text) ? bytes : undefined;
}
