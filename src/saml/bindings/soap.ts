import type { KeyObject } from 'node:crypto';
import type { Peer } from '../../federation/peers/peer.js';
import { Certificate } from '../../security/x509/certificate.js';
import { messageOf, SignetError } from '../../util/errors.js';
import { download } from '../../util/http-client/download.js';
import type { Limits } from '../../util/limits.js';
import type { WorkBudget } from '../../util/work-budget.js';
import { type Content, element, serialize, type Serialized, type XmlElement } from '../../xml/build.js';
import { children, isNamed, requiredChild, textOf } from '../../xml/dom.js';
import { NAMESPACES, type QName } from '../../xml/namespaces.js';
import type { LocalParty } from '../endpoint.js';
import { type InboundMessage, parseMessage } from './decode.js';

const INVALID_ENVELOPE_CODE = 'SOAP_ENVELOPE_INVALID';

export const envelope = (content?: XmlElement | Serialized, headers?: Content): string =>
  serialize(
    element('soap:Envelope', {}, headers && element('soap:Header', {}, headers), element('soap:Body', {}, content)),
  );

/** Addresses a SOAP header block to an ECP client. */
export const asEcpHeader = (block: XmlElement, mustUnderstand = true): XmlElement =>
  block.with({
    'soap:actor': 'http://schemas.xmlsoap.org/soap/actor/next',
    ...(mustUnderstand && { 'soap:mustUnderstand': '1' }),
  });

export function soapFault(error: SignetError, reference: string): string {
  const code = element('faultcode', {}, error.httpStatus >= 500 ? 'soap:Server' : 'soap:Client');
  return envelope(
    element(
      'soap:Fault',
      {},
      code,
      element('faultstring', {}, `${error.publicMessage} (${error.publicCode}, reference ${reference})`),
    ),
  );
}

/**
 * Returns the one SAML message in a SOAP envelope. A header block with mustUnderstand is refused unless it is among
 * `understoodHeaders`.
 */
export function openEnvelope({ root, ids }: InboundMessage, understoodHeaders: readonly QName[] = []): InboundMessage {
  if (!isNamed(root, 'soap:Envelope'))
    throw new SignetError(INVALID_ENVELOPE_CODE, undefined, { received: `{${root.namespaceURI}}${root.localName}` });
  const headers = children(root, 'soap:Header').flatMap((header) => children(header));
  const notUnderstood = headers.find(
    (header) =>
      ['1', 'true'].includes(header.getAttributeNS(NAMESPACES.soap, 'mustUnderstand') ?? '') &&
      !understoodHeaders.some((name) => isNamed(header, name)),
  );
  if (notUnderstood)
    throw new SignetError(
      INVALID_ENVELOPE_CODE,
      `The header ${notUnderstood.localName} says mustUnderstand, and is not understood.`,
    );
  const [message, extra] = children(requiredChild(root, 'soap:Body', INVALID_ENVELOPE_CODE));
  if (message && isNamed(message, 'soap:Fault'))
    throw new SignetError(INVALID_ENVELOPE_CODE, `The Body holds a fault: ${textOf(message)}`);
  if (!message || extra || message.namespaceURI !== NAMESPACES.samlp)
    throw new SignetError(INVALID_ENVELOPE_CODE, 'The Body must hold exactly one SAML message.');
  return { binding: 'SOAP', root: message, ids, headers };
}

export const decodeSoap = (
  body: Buffer,
  limits: Limits,
  budget: WorkBudget,
  understoodHeaders?: readonly QName[],
): InboundMessage => openEnvelope(parseMessage(body, 'SOAP', limits, budget), understoodHeaders);

const HEADERS = {
  'content-type': 'text/xml; charset=utf-8',
  soapaction: '"http://www.oasis-open.org/committees/security"',
};

/**
 * Sends a message over SOAP and decodes the reply. `location` must come from the peer's metadata. A TLS server that
 * uses one of the signing keys in that metadata is trusted without a CA.
 */
export async function callSoap(
  location: string,
  message: XmlElement | Serialized,
  { limits, proxies }: LocalParty,
  { metadata, soapTls }: Peer,
  budget: WorkBudget,
): Promise<InboundMessage> {
  const url = new URL(location);
  if (soapTls && url.protocol !== 'https:')
    throw new SignetError(
      'PEER_UNREACHABLE',
      `The SOAP call to ${location} was not made, because it would not use TLS.`,
      {
        fix: 'Have the peer publish an https URL, or set soapClientKeyAlias and soapCaCertificateFile only for other peers.',
      },
    );
  const signal = AbortSignal.timeout(limits.soapSeconds * 1000);
  const options = {
    headers: HEADERS,
    body: envelope(message),
    signal,
    limits,
    proxies,
    secureContext: soapTls,
    sizeLimit: 'messageBytes' as const,
    // This tells the HTTP client which TLS server keys to accept without a CA.
    isPinned: (key: KeyObject) =>
      metadata.signingCertificates.some(({ base64 }) => Certificate.parse(base64).publicKey.equals(key)),
  };
  const { status, body } = await download(url, options).catch((thrown: unknown) => {
    const cause = signal.aborted ? `no answer within limits.soapSeconds (${limits.soapSeconds})` : messageOf(thrown);
    throw new SignetError('PEER_UNREACHABLE', `The SOAP call to ${location} failed: ${cause}`);
  });
  if (status !== 200) throw new SignetError('PEER_UNREACHABLE', `The SOAP call to ${location} got HTTP ${status}.`);
  return decodeSoap(body, limits, budget);
}
