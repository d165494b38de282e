import { SignetError } from '../../util/errors.js';

const MAX_PARAMETERS = 100;

/**
 * The parameters of a query string or form body. The encoded values are kept, because a Redirect signature covers them
 * exactly as sent.
 */
export class Parameters {
  /** The value is null for a repeated parameter, which is an error only if that parameter is read. */
  private readonly encoded = new Map<string, string | null>();

  constructor(text: string) {
    const pairs = text.split('&', MAX_PARAMETERS + 1);
    if (pairs.length > MAX_PARAMETERS)
      throw new SignetError('REQUEST_INVALID', `The request has more than ${MAX_PARAMETERS} parameters.`);
    for (const pair of pairs) {
      const nameEnd = pair.includes('=') ? pair.indexOf('=') : pair.length;
      const name = decode(pair.slice(0, nameEnd), 'A parameter name');
      this.encoded.set(name, this.encoded.has(name) ? null : pair.slice(nameEnd + 1));
    }
  }

  has(name: string): boolean {
    return this.encoded.has(name);
  }

  raw(name: string): string | undefined {
    const value = this.encoded.get(name);
    if (value === null) throw new SignetError('PARAMETER_REPEATED', `The parameter ${name} is given more than once.`);
    return value;
  }

  get(name: string): string | undefined {
    const value = this.raw(name);
    return value === undefined ? undefined : decode(value, name);
  }

  /**
   * Reads a base64 parameter. A "+" stays a "+" rather than becoming a space, because some senders forget to encode it.
   */
  getBase64(name: string): string | undefined {
    const value = this.raw(name);
    return value === undefined ? undefined : decode(value, name, false);
  }
}

function decode(text: string, label: string, plusIsSpace = true): string {
  try {
    return decodeURIComponent(plusIsSpace ? text.replaceAll('+', ' ') : text);
  } catch {
    throw new SignetError('REQUEST_INVALID', `${label} is not URL-encoded UTF-8.`);
  }
}
