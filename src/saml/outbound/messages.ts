import { deflateRawSync } from 'node:zlib';
import type { Service } from '../../federation/metadata/model.js';
import type { Peer } from '../../federation/peers/peer.js';
import type { PeerSettings } from '../../federation/peers/settings.js';
import { SIGNATURES } from '../../security/algorithms.js';
import { signElement, type Signer, signText } from '../../security/signing/sign.js';
import { SignetError } from '../../util/errors.js';
import { formatInstant } from '../../util/text.js';
import { randomId } from '../../util/tokens.js';
import { appendQuery } from '../../util/urls.js';
import {
  type Content,
  element,
  serialize,
  type Serialized,
  type XmlAttributes,
  type XmlElement,
} from '../../xml/build.js';
import type { LocalParty } from '../endpoint.js';
import { publishesOnlyCa, signerFor } from './protection.js';

type OutboundKind =
  'AuthnRequest' | 'LogoutRequest' | 'Response' | 'LogoutResponse' | 'ArtifactResolve' | 'ArtifactResponse';

/** A redirect or an auto-submitted form that sends the browser on, usually with a SAML message. */
export type BrowserMessage = {
  readonly url: string;
} & (
  | { readonly kind: 'redirect' }
  | { readonly kind: 'post'; readonly fields: Readonly<Record<string, string | undefined>> }
);

export const redirectTo = (url: string): BrowserMessage => ({ kind: 'redirect', url });

/**
 * Builds a protocol message with the common attributes and the Issuer. It gets a new ID unless `attributes` has one.
 */
export function protocolMessage(
  kind: OutboundKind,
  sender: LocalParty,
  now: number,
  attributes: XmlAttributes,
  ...body: Content[]
): XmlElement {
  const header = { ID: randomId(), Version: '2.0', IssueInstant: formatInstant(now), ...attributes };
  return element(`samlp:${kind}`, header, element('saml:Issuer', {}, sender.entityId), ...body);
}

/**
 * Gives an SP's message the Issuer that `authnRequest` describes. It applies to every kind of message, because SPID
 * requires the same Issuer in logout messages. `protocolMessage` has made the Issuer the first child.
 */
function withConfiguredIssuer(message: XmlElement, sender: LocalParty, { authnRequest }: PeerSettings): XmlElement {
  if (!authnRequest || sender.role !== 'sp') return message;
  const attributes = { Format: authnRequest.issuerFormat, NameQualifier: authnRequest.issuerNameQualifier };
  const issuer = element('saml:Issuer', attributes, sender.entityId);
  return element(message.name, message.attributes, issuer, ...message.children.slice(1));
}

const isRequest = (name: string): boolean => name.endsWith('Request');

/** An ArtifactResolve is always signed, because only the signature tells the IdP who is asking. */
const mustSign = (name: string, settings: PeerSettings): boolean =>
  name === 'samlp:ArtifactResolve' || (isRequest(name) ? settings.signRequestMessages : settings.signResponseMessages);

/** Completes the message for one peer, and adds an XML signature if the settings require one. */
export async function signIfRequired(
  message: XmlElement,
  sender: LocalParty,
  settings: PeerSettings,
): Promise<XmlElement | Serialized> {
  const complete = withConfiguredIssuer(message, sender, settings);
  return mustSign(message.name, settings) ? signElement(complete, signerFor(sender, settings)) : complete;
}

/** Chooses the peer's HTTP-Redirect or HTTP-POST endpoint for a message. */
export function frontChannelService(
  kind: OutboundKind,
  services: readonly Service[],
  sender: LocalParty,
  peer: Peer,
  preferredBinding = peer.settings.requestBinding,
): Service {
  // If the sender's metadata has only a CA, the peer needs the signer's certificate in the message. A signature on the
  // Redirect binding cannot carry a certificate, so only POST is usable.
  const needsCertificates = mustSign(kind, peer.settings) && publishesOnlyCa(sender);
  const usable = services.filter(({ binding }) => binding === 'POST' || (binding === 'Redirect' && !needsCertificates));
  const service = usable.find(({ binding }) => binding === preferredBinding) ?? usable[0];
  if (service) return service;
  if (!services.some(({ binding }) => binding === 'Redirect')) {
    throw new SignetError(
      'BINDING_UNAVAILABLE',
      `${peer.entityId} publishes no HTTP-Redirect or HTTP-POST service for the ${kind}.`,
    );
  }
  const reason = `"${sender.key}" publishes only a CA, and a Redirect signature cannot carry the signer’s certificate`;
  throw new SignetError(
    'REDIRECT_NEEDS_CERTIFICATE',
    `${peer.entityId} takes the ${kind} only by HTTP-Redirect, but ${reason}.`,
  );
}

/**
 * Percent-encodes a query parameter, with "+" for a space and with !'()* escaped. A Redirect signature covers the
 * encoded text. The apostrophe is escaped because a browser would otherwise escape it after signing. The other rules
 * match the peers that encode the values again before they verify.
 */
export const encodeParameter = (text: string): string =>
  encodeURIComponent(text)
    .replace(/[!'()*]/g, (character) => `%${character.charCodeAt(0).toString(16).toUpperCase()}`)
    .replaceAll('%20', '+');

async function redirectQuery(
  parameterName: string,
  message: XmlElement,
  relayState: string | undefined,
  signer: Signer | undefined,
): Promise<string> {
  let query = `${parameterName}=${encodeParameter(deflateRawSync(serialize(message)).toString('base64'))}`;
  if (relayState) query += `&RelayState=${encodeParameter(relayState)}`;
  if (!signer) return query;
  query += `&SigAlg=${encodeParameter(SIGNATURES[signer.algorithm].uri)}`;
  return `${query}&Signature=${encodeParameter(await signText(query, signer))}`;
}

/**
 * Encodes a message for the browser to carry to its Destination, signed as the peer's settings require. Every
 * front-channel message goes through here.
 */
export async function encodeForBrowser(
  message: XmlElement,
  binding: Service['binding'],
  sender: LocalParty,
  { settings }: Peer,
  relayState?: string,
): Promise<BrowserMessage> {
  const url = message.attributes.Destination;
  if (!url) throw new Error('A message that travels through the browser needs a Destination.');
  const parameterName = isRequest(message.name) ? 'SAMLRequest' : 'SAMLResponse';
  if (binding === 'POST') {
    const xml = serialize(await signIfRequired(message, sender, settings));
    return {
      kind: 'post',
      url,
      fields: { [parameterName]: Buffer.from(xml).toString('base64'), RelayState: relayState },
    };
  }
  const query = await redirectQuery(
    parameterName,
    withConfiguredIssuer(message, sender, settings),
    relayState,
    mustSign(message.name, settings) ? signerFor(sender, settings) : undefined,
  );
  return redirectTo(appendQuery(url, query));
}
