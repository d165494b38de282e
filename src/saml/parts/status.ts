import { type ErrorCode, SignetError } from '../../util/errors.js';
import { element, type XmlElement } from '../../xml/build.js';
import {
  type Element,
  optionalChild,
  requiredAttribute,
  requiredChild,
  textOf,
  trimmedAttribute,
  trimXml,
} from '../../xml/dom.js';
import type { ValidatedMessage } from '../inbound/message.js';

const PREFIX = 'urn:oasis:names:tc:SAML:2.0:status:';

/** A SAML status. The codes are full URIs. */
export interface Status {
  readonly code: string;
  readonly subCode?: string;
  readonly message?: string;
}

const status = (code: string, subCode?: string): Status => ({
  code: PREFIX + code,
  subCode: subCode && PREFIX + subCode,
});

export const SUCCESS = status('Success');
/** The top-level code is Success, because it refers only to the responder's own session (SAML core 3.7.3.2). */
export const PARTIAL_LOGOUT = status('Success', 'PartialLogout');

/** The errors that map to a specific SAML status. */
const STATUSES: Partial<Record<ErrorCode, Status>> = {
  VERSION_UNSUPPORTED: status('VersionMismatch'),
  BINDING_UNSUPPORTED: status('Requester', 'UnsupportedBinding'),
  NAME_ID_POLICY: status('Requester', 'InvalidNameIDPolicy'),
  PRINCIPAL_UNKNOWN: status('Requester', 'UnknownPrincipal'),
  LOGOUT_SUBJECT_MISMATCH: status('Requester', 'UnknownPrincipal'),
  AUTHN_CONTEXT_UNAVAILABLE: status('Responder', 'NoAuthnContext'),
  PASSIVE_LOGIN_IMPOSSIBLE: status('Responder', 'NoPassive'),
  SUBJECT_UNSUPPORTED: status('Requester', 'UnknownPrincipal'),
  SUBJECT_MISMATCH: status('Responder', 'AuthnFailed'),
  PROXY_RESTRICTED: status('Responder', 'ProxyCountExceeded'),
  ACCESS_DENIED: status('Responder', 'RequestDenied'),
  TEMPLATE_MISSING: status('Responder', 'RequestDenied'),
  STATUS_NOT_SUCCESS: status('Responder', 'AuthnFailed'),
  AUTHN_NOT_FRESH: status('Responder', 'AuthnFailed'),
  AUTHN_STATEMENT_MISSING: status('Responder', 'AuthnFailed'),
  USER_ID_MISSING: status('Responder', 'AuthnFailed'),
  SCOPE_MISMATCH: status('Responder', 'AuthnFailed'),
  OIDC_RESPONSE_INVALID: status('Responder', 'AuthnFailed'),
  IDP_NOT_LISTED: status('Responder', 'NoSupportedIDP'),
  CONSENT_DECLINED: status('Responder', 'RequestDenied'),
  CONSENT_NEEDED: status('Responder', 'RequestDenied'),
  ATTRIBUTE_SERVICE_UNKNOWN: status('Requester', 'RequestUnsupported'),
  CHANNEL_BINDINGS_MISMATCH: { ...status('Requester'), subCode: 'urn:oasis:names:tc:SAML:ext:channel-binding' },
  ATTRIBUTE_MISSING: status('Responder'),
  GROUP_OVERAGE: status('Responder', 'AuthnFailed'),
  RULE_FAILED: status('Responder'),
  ENCRYPTION_KEY_MISSING: status('Responder'),
};

/** The error for a peer's response whose status is not Success. */
export class StatusError extends SignetError {
  constructor(
    readonly status: Status,
    issuer: string,
  ) {
    const codes = [status.code, status.subCode].filter((code) => code !== undefined);
    const statusText = status.message ? `: ${status.message}` : '.';
    super('STATUS_NOT_SUCCESS', `${issuer} answered with a failure${statusText}`, {
      expected: SUCCESS.code,
      received: codes.join(' / '),
    });
    const name = /^urn:oasis:names:tc:SAML:2\.0:status:([A-Za-z]{1,32})$/.exec(codes.at(-1) ?? '')?.[1];
    // `telling` adds to the message that the user sees. That must not be arbitrary text from the peer, so only a short
    // name in the standard's namespace is shown.
    // SPID's numbered error codes are safe to show too, and tell a help desk what went wrong.
    const spidCode = /^ErrorCode nr\d{1,2}$/.exec(trimXml(status.message ?? ''))?.[0];
    if (name) this.telling(`Its status was ${name}${spidCode ? `, with ${spidCode}` : ''}.`);
  }
}

/** True if the error maps to a specific SAML status, rather than to a generic one. */
export const hasSpecificStatus = (error: SignetError): boolean => error.publicCode in STATUSES;

/**
 * Returns the status that reports an error to a peer. `reference` is the ID by which an admin finds the request in the
 * log.
 */
export function statusFor(error: SignetError, reference: string): Status {
  const mappedStatus =
    STATUSES[error.publicCode] ??
    (error.httpStatus >= 500 ? status('Responder') : status('Requester', 'RequestDenied'));
  // A StatusError here means that this server proxied the login and the upstream IdP refused it. That IdP's
  // second-level code is passed on if it is in the standard's namespace.
  const relayed =
    error instanceof StatusError && error.status.subCode?.startsWith(PREFIX) ? { subCode: error.status.subCode } : {};
  return {
    ...mappedStatus,
    ...relayed,
    message: `${error.publicMessage} (${error.publicCode}, reference ${reference})`,
  };
}

function readStatus(response: Element): Status {
  const parent = requiredChild(response, 'samlp:Status');
  const code = requiredChild(parent, 'samlp:StatusCode');
  const subCode = optionalChild(code, 'samlp:StatusCode');
  const message = optionalChild(parent, 'samlp:StatusMessage');
  return {
    code: trimXml(requiredAttribute(code, 'Value')),
    subCode: subCode && trimmedAttribute(subCode, 'Value'),
    message: message && textOf(message),
  };
}

export function requireSuccess({ root, peer }: ValidatedMessage): Status {
  const received = readStatus(root);
  if (received.code !== SUCCESS.code) throw new StatusError(received, peer.entityId);
  return received;
}

export function statusElement({ code, subCode, message }: Status): XmlElement {
  return element(
    'samlp:Status',
    {},
    element('samlp:StatusCode', { Value: code }, subCode && element('samlp:StatusCode', { Value: subCode })),
    message && element('samlp:StatusMessage', {}, message),
  );
}

/** True if the store or the HSM is unavailable, in which case the endpoint cannot send a SAML response at all. */
export const isOutage = ({ code }: SignetError): boolean => /^(STORE|HSM)_/.test(code);
