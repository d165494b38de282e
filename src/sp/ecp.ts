import { displayNameOf } from '../federation/peers/peer.js';
import type { InboundMessage } from '../saml/bindings/decode.js';
import { asEcpHeader, envelope } from '../saml/bindings/soap.js';
import type { RequestContext } from '../saml/context.js';
import { signIfRequired } from '../saml/outbound/messages.js';
import { enforceLimit, type Limits } from '../util/limits.js';
import { digestOf, randomId, randomToken } from '../util/tokens.js';
import { element, unlessEmpty } from '../xml/build.js';
import { isNamed, trimmedText } from '../xml/dom.js';
import { NAMESPACES, type QName } from '../xml/namespaces.js';
import { createAuthnRequest, type RequestOptions } from './authn-request.js';
import type { SpEndpoint } from './endpoint.js';

export const PAOS_TYPE = 'application/vnd.paos+xml';
export const PAOS_HEADERS: readonly QName[] = ['paos:Response', 'ecp:RelayState'];

/**
 * Builds the AuthnRequest for an ECP client. The RelayState is a random secret that the client returns with the
 * Response and never shows to the IdP. It therefore proves which client started the login, as a cookie does for a
 * browser.
 */
export async function beginEcp(
  sp: SpEndpoint,
  options: RequestOptions & { readonly idp?: string },
  context: RequestContext,
): Promise<string> {
  // If no IdP is given and the SP does not have exactly one, `idp` is '', which lets the client choose the IdP.
  const idp = options.idp || (sp.peers.soleEntityId ?? '');
  await sp.peers.load(idp, context.browser.address);
  const peer = idp ? sp.peers.require(idp, context.now) : undefined;
  // `settings` is `peer.settings` if the IdP is known, and otherwise `sp.settings`.
  const [{ settings } = sp, relayState] = [peer, randomToken()];
  const requestFields = {
    id: randomId(),
    idp,
    proof: digestOf(relayState),
    isEcp: true,
    settings,
    responseBinding: 'PAOS',
  } as const;
  const request = await signIfRequired(await createAuthnRequest(sp, requestFields, options, context), sp, settings);
  const idpEntry =
    peer && element('samlp:IDPEntry', { ProviderID: idp, Name: displayNameOf(peer), Loc: peer.metadata.ecpLocation });
  const requestInfo = [element('saml:Issuer', {}, sp.entityId), unlessEmpty('samlp:IDPList', idpEntry)];
  return envelope(request, [
    asEcpHeader(element('paos:Request', { responseConsumerURL: sp.urls.assertionConsumer, service: NAMESPACES.ecp })),
    asEcpHeader(element('ecp:Request', { IsPassive: String(options.isPassive ?? false) }, requestInfo)),
    asEcpHeader(element('ecp:RelayState', {}, relayState)),
  ]);
}

/** Reads the RelayState from the PAOS envelope in which an ECP client returns the Response. */
export function withEcpRelayState(inbound: InboundMessage, limits: Limits): InboundMessage {
  const block = inbound.headers?.find((node) => isNamed(node, 'ecp:RelayState'));
  const relayState = block && trimmedText(block);
  enforceLimit(limits, 'relayStateBytes', Buffer.byteLength(relayState ?? ''));
  return { ...inbound, binding: 'PAOS', relayState };
}
