import { z } from 'zod';
import {
  decodePost,
  decodeRedirect,
  type InboundMessage,
  inflateIfDeflated,
  parseMessage,
} from '../../saml/bindings/decode.js';
import { Parameters } from '../../saml/bindings/parameters.js';
import { openEnvelope } from '../../saml/bindings/soap.js';
import { QUERY_KINDS } from '../../saml/inbound/signature-policy.js';
import { decodeBase64 } from '../../util/base64.js';
import { SignetError, withErrorCode } from '../../util/errors.js';
import type { Limits } from '../../util/limits.js';
import { decodeText, detectEncoding } from '../../util/text.js';
import type { WorkBudget } from '../../util/work-budget.js';

/** One SAML message that was found in the input of `inspect`. It is not decoded until `decode` is called. */
export interface Capture {
  /** The URL that the browser sent it to, if the input says. */
  readonly url?: string;
  /** When the browser sent the message. Only a HAR file (a browser's network log) records this. */
  readonly time?: string;
  decode(limits: Limits, budget: WorkBudget): InboundMessage;
}

const HAS_MESSAGE = /(^|[?&])SAML(Request|Response)=/;

const harSchema = z.object({
  log: z.object({
    entries: z.array(
      z.object({
        startedDateTime: z.string().optional(),
        request: z.object({
          url: z.string(),
          postData: z
            .object({
              text: z.string().optional(),
              params: z.array(z.object({ name: z.string(), value: z.string().optional() })).optional(),
            })
            .nullish(),
        }),
      }),
    ),
  }),
});

export const textOfInput = (input: Buffer): string =>
  (detectEncoding(input)?.startsWith('utf-16') ? decodeText(input) : input.toString()).trim();

/**
 * Parses bare XML, which does not say which binding it used. HTTP-POST is assumed, except for a SOAP envelope and for a
 * SAML query such as AttributeQuery, which can only be sent over SOAP.
 */
function fromXml(xml: Buffer, limits: Limits, budget: WorkBudget): InboundMessage {
  const inbound = parseMessage(xml, 'POST', limits, budget);
  if (inbound.root.localName === 'Envelope') return openEnvelope(inbound);
  return QUERY_KINDS.some((kind) => kind === inbound.root.localName) ? { ...inbound, binding: 'SOAP' } : inbound;
}

/**
 * Reads a URL, an HTTP request line, a query string or a form body. A URL or a SigAlg parameter means the Redirect
 * binding, and anything else is taken as POST.
 */
function fromParameters(text: string): Capture {
  // White space is removed, because mail and chat programs break long lines.
  const [, url, query = ''] =
    /^(?:([^?=]*)\?)?([^#]*)/.exec(text.replace(/^(GET|POST) | HTTP\/[\d.]+$/g, '').replace(/\s+/g, '')) ?? [];
  const isRedirect = url !== undefined || /(^|&)SigAlg=/.test(query);
  return {
    url,
    decode: (limits, budget) => (isRedirect ? decodeRedirect : decodePost)(new Parameters(query), limits, budget),
  };
}

function fromHar(text: string): Capture[] {
  const har = withErrorCode(
    'INPUT_UNRECOGNISED',
    'The JSON is not a HAR file',
    () => harSchema.safeParse(JSON.parse(text)).data,
  );
  if (!har) throw new SignetError('INPUT_UNRECOGNISED', 'The JSON is not a HAR file: it has no log.entries.');
  const captures = har.log.entries.flatMap(({ startedDateTime: time, request: { url, postData } }) => {
    // Chrome leaves the values in `params` URL-encoded, and Firefox decodes them. `decodePost` URL-decodes the message
    // in both cases, which is harmless for Firefox because base64 contains no "%".
    const message = postData?.params?.find(({ name }) => HAS_MESSAGE.test(`${name}=`));
    const body = postData?.text || (message ? `${message.name}=${message.value}` : '');
    if (HAS_MESSAGE.test(body))
      return [
        { url, time, decode: (limits: Limits, budget: WorkBudget) => decodePost(new Parameters(body), limits, budget) },
      ];
    return HAS_MESSAGE.test(url) ? [{ ...fromParameters(url), time }] : [];
  });
  if (captures.length > 0) return captures;
  throw new SignetError('INPUT_UNRECOGNISED', 'The HAR file holds no SAML message.', {
    fix: 'Record the login again, with "Preserve log" on.',
  });
}

/** Finds the messages in XML, base64, a form body, a Redirect URL or a HAR file. */
export function capturesIn(input: Buffer): Capture[] {
  const text = textOfInput(input);
  if (text.startsWith('<')) return [{ decode: (limits, budget) => fromXml(input, limits, budget) }];
  if (text.startsWith('{')) return fromHar(text);
  const unquoted = text.replace(/^(["'])([^]*)\1$/, '$2');
  if (HAS_MESSAGE.test(unquoted.replace(/\s+/g, ''))) return [fromParameters(unquoted)];
  // What remains must be base64. If it was copied from a browser's developer tools, it can start with the parameter's
  // name, as in "SAMLResponse: ", and can still be URL-encoded.
  const value = unquoted.replace(/^SAML(Request|Response):?\s+/, '').replace(/\s+/g, '');
  const bytes = decodeBase64(
    value.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16))),
  );
  if (!bytes?.length) throw new SignetError('INPUT_UNRECOGNISED');
  return [{ decode: (limits, budget) => fromXml(inflateIfDeflated(bytes, limits), limits, budget) }];
}
