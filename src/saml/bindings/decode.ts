import { inflateRawSync } from 'node:zlib';
import type { Binding } from '../../federation/metadata/model.js';
import type { Peer } from '../../federation/peers/peer.js';
import type { DetachedSignature, Signed } from '../../security/signing/verify.js';
import { decodeBase64 } from '../../util/base64.js';
import { SignetError } from '../../util/errors.js';
import { enforceLimit, limitExceeded, type Limits } from '../../util/limits.js';
import type { WorkBudget } from '../../util/work-budget.js';
import type { Element } from '../../xml/dom.js';
import { parseXml, registerUniqueIds } from '../../xml/parse.js';
import type { Parameters } from './parameters.js';

/** A message that has been decoded and parsed, but not validated in any way. */
export interface InboundMessage {
  readonly binding: Binding;
  readonly root: Element;
  /** The XML IDs in the message, kept to detect duplicates. The IDs in an encrypted element are added on decryption. */
  readonly ids: Set<string>;
  readonly relayState?: string;
  readonly loginHint?: string;
  /** The signature in the query of an HTTP-Redirect message. */
  readonly detachedSignature?: DetachedSignature;
  /** The SOAP header blocks, which no signature covers. */
  readonly headers?: readonly Element[];
  /** The sender and verified signature (`signed`) of the ArtifactResponse that carried this message, if any. */
  readonly artifactResponse?: { readonly peer: Peer; readonly signed: Signed | undefined };
}

export function parseMessage(xml: Buffer, binding: Binding, limits: Limits, budget?: WorkBudget): InboundMessage {
  const root = parseXml(xml, 'message', limits, { budget });
  const ids = new Set<string>();
  registerUniqueIds(root, ids);
  return { binding, root, ids };
}

/** Returns undefined if the data is not valid DEFLATE, and throws if the result would be too large. */
function inflate(deflated: Buffer, limits: Limits): Buffer | undefined {
  try {
    // A small chunk comes from Node's buffer pool; the default of 16 KiB would be allocated for each message.
    return inflateRawSync(deflated, { maxOutputLength: limits.messageBytes, chunkSize: 2048 });
  } catch (thrown) {
    if ((thrown as { code?: string }).code === 'ERR_BUFFER_TOO_LARGE') throw limitExceeded(limits, 'messageBytes');
    return undefined;
  }
}

const startsLikeXml = (bytes: Buffer): boolean =>
  /^(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?[\s\0]*</.test(bytes.toString('latin1', 0, 64));

/**
 * Inflates a posted message unless it already looks like XML. The POST binding does not use DEFLATE, but passport-saml
 * deflates anyway. Both the start and the end are tested, because deflated data can start with "<" by chance.
 */
export function inflateIfDeflated(bytes: Buffer, limits: Limits): Buffer {
  const endsLikeXml = />[\s\0]*$/.test(bytes.toString('latin1', Math.max(0, bytes.length - 64)));
  return startsLikeXml(bytes) && endsLikeXml ? bytes : (inflate(bytes, limits) ?? bytes);
}

function base64Parameter(parameters: Parameters, name: string): Buffer {
  const bytes = decodeBase64(parameters.getBase64(name) ?? '');
  if (!bytes?.length) throw new SignetError('BINDING_INVALID', `${name} is not base64.`);
  return bytes;
}

/** Returns the name of the parameter that carries the message. */
function messageParameter(parameters: Parameters): string {
  const [name, secondName] = ['SAMLRequest', 'SAMLResponse'].filter(
    (candidate) => parameters.raw(candidate) !== undefined,
  );
  if (!name || secondName)
    throw new SignetError('BINDING_INVALID', 'The request must have exactly one of SAMLRequest and SAMLResponse.');
  return name;
}

export function relayStateOf(parameters: Parameters, limits: Limits): string | undefined {
  const relayState = parameters.get('RelayState');
  if (relayState) enforceLimit(limits, 'relayStateBytes', Buffer.byteLength(relayState));
  return relayState;
}

const MAX_HINT_LENGTH = 320;

/**
 * `login_hint` is not part of SAML and is never signed, but many SPs and IdPs use it. A value that cannot be a user
 * name is ignored.
 */
export const validLoginHint = (hint: string | undefined): string | undefined =>
  hint && hint.length <= MAX_HINT_LENGTH && !/[\p{Cc}\p{Cs}]/u.test(hint) ? hint : undefined;

/**
 * Reads the login hint. A repeated or badly encoded hint is ignored, because a hint is not worth failing a login for.
 */
export function loginHintOf(parameters: Parameters): string | undefined {
  try {
    return validLoginHint(parameters.get('login_hint'));
  } catch {
    return undefined;
  }
}

export function decodePost(form: Parameters, limits: Limits, budget?: WorkBudget): InboundMessage {
  const relayState = relayStateOf(form, limits);
  const xml = inflateIfDeflated(base64Parameter(form, messageParameter(form)), limits);
  return { ...parseMessage(xml, 'POST', limits, budget), relayState, loginHint: loginHintOf(form) };
}

/**
 * The signature covers the parameters in a fixed order, each exactly as the sender encoded it (SAML bindings 3.4.4.1).
 */
function readRedirectSignature(query: Parameters, name: string): DetachedSignature | undefined {
  const algorithmUri = query.get('SigAlg');
  if (algorithmUri === undefined && query.raw('Signature') === undefined) return undefined;
  if (!algorithmUri || !query.raw('Signature'))
    throw new SignetError('SIGNATURE_MALFORMED', 'The query has only one of SigAlg and Signature.');
  const present = [name, 'RelayState', 'SigAlg'].filter((part) => query.raw(part) !== undefined);
  const signedBytes = Buffer.from(present.map((part) => `${part}=${query.raw(part)}`).join('&'));
  return { algorithmUri, signedBytes, value: base64Parameter(query, 'Signature') };
}

export function decodeRedirect(query: Parameters, limits: Limits, budget?: WorkBudget): InboundMessage {
  const name = messageParameter(query);
  const relayState = relayStateOf(query, limits);
  const detachedSignature = readRedirectSignature(query, name);
  const xml = inflate(base64Parameter(query, name), limits);
  if (!xml)
    throw new SignetError(
      'BINDING_INVALID',
      `${name} is not deflated, as the Redirect binding demands, or is cut short.`,
    );
  return {
    ...parseMessage(xml, 'Redirect', limits, budget),
    relayState,
    detachedSignature,
    loginHint: loginHintOf(query),
  };
}
