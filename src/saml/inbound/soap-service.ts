import { signetErrorOrRethrow } from '../../util/errors.js';
import type { Content } from '../../xml/build.js';
import { attribute } from '../../xml/dom.js';
import type { InboundMessage } from '../bindings/decode.js';
import { envelope } from '../bindings/soap.js';
import type { RequestContext } from '../context.js';
import type { Endpoint } from '../endpoint.js';
import { protocolMessage, signIfRequired } from '../outbound/messages.js';
import { isOutage, type Status, statusElement, statusFor } from '../parts/status.js';
import { validateMessage } from './gate.js';
import type { ValidatedMessage } from './message.js';
import { markRequestAsUsed } from './replay.js';
import type { QueryKind } from './signature-policy.js';

interface SoapAnswer {
  readonly status: Status;
  readonly content?: Content;
  /** True if the request asked for no response, as an asynchronous logout does. */
  readonly isAsynchronous?: boolean;
}

export interface SoapReply {
  readonly kind: 'soap';
  readonly xml: string;
}

/**
 * An error response can be signed although the request was not verified. To keep an attacker from getting arbitrary
 * text signed, the request's ID is echoed in InResponseTo only if it is a short xs:NCName.
 */
const ECHOABLE_ID = /^[A-Za-z_][\w.-]{0,255}$/;

/**
 * Validates a SOAP request, checks it for replay, and answers it. An error is sent as a SAML status, except that an
 * outage of the store or the HSM is thrown.
 */
export async function serveSoap(
  endpoint: Endpoint,
  inbound: InboundMessage,
  kind: QueryKind | 'LogoutRequest' | 'ArtifactResolve',
  context: RequestContext,
  handleRequest: (message: ValidatedMessage) => Promise<SoapAnswer>,
): Promise<SoapReply> {
  let answer: SoapAnswer;
  let requestId = attribute(inbound.root, 'ID');
  try {
    const message = await validateMessage(endpoint, inbound, kind, context);
    await markRequestAsUsed(message, context);
    answer = await handleRequest(message);
  } catch (thrown) {
    const error = signetErrorOrRethrow(thrown);
    if (isOutage(error)) throw error;
    // The error is not thrown, so it is recorded for the log here.
    context.audit.refusal = error;
    answer = { status: statusFor(error, context.reference) };
    if (!ECHOABLE_ID.test(requestId ?? '')) requestId = undefined;
  }
  if (answer.isAsynchronous) return { kind: 'soap', xml: envelope() };
  // `validateMessage` sets `audit.peer` once it knows the issuer. If it failed earlier, the endpoint's defaults apply.
  const { settings } = endpoint.peers.get(context.audit.peer ?? '') ?? endpoint;
  const responseKind =
    kind === 'LogoutRequest' ? 'LogoutResponse' : kind === 'ArtifactResolve' ? 'ArtifactResponse' : 'Response';
  const reply = protocolMessage(
    responseKind,
    endpoint,
    context.now,
    { InResponseTo: requestId },
    statusElement(answer.status),
    answer.content,
  );
  return { kind: 'soap', xml: envelope(await signIfRequired(reply, endpoint, settings)) };
}
