import { keyFrom, sealValue, unsealValue } from '../base/sealed.js';
import { withMoreQuery } from '../base/urls.js';
import type { IdpEndpoint } from '../config/model.js';
import { SignetError } from '../errors.js';
import type { Peer } from '../peers/peer.js';
import { newArtifact, readArtifact } from '../saml/bindings/artifact.js';
import type { Inbound } from '../saml/bindings/inbound.js';
import { type Exchange, pendingLease } from '../saml/exchange.js';
import { type Delivery, encodeParameter, finish, redirectTo } from '../saml/outbound/messages.js';
import { serveSoap, type SoapReply } from '../saml/inbound/soap-service.js';
import { SUCCESS } from '../saml/parts/status.js';
import { Table } from '../store/tables.js';
import { keepMessage, type KeptMessage, nestMessage, type XmlElement } from '../xml/build.js';
import { requiredChild, trimmedText } from '../xml/dom.js';
import { destinationOf, type ReplyAddress } from './request.js';

/** By the IdP, the SP and the artifact, so that no other peer can read or spend one. Only the artifact opens it. */
const waiting = new Table<string>('artifact');
const LIFETIME_MS = 60_000;

const keyOf = (artifact: string): Buffer => keyFrom(artifact, 'artifact');

/** Keeps the finished Response, and sends the browser on with only a name for it. */
export async function deliverArtifact(
  message: XmlElement,
  idp: IdpEndpoint,
  { entityId, settings }: Peer,
  address: ReplyAddress,
  exchange: Exchange,
): Promise<Delivery> {
  const [artifact, { relayState }] = [newArtifact(idp.entityId), address];
  const sealed = sealValue(keepMessage(await finish(message, idp, settings)), keyOf(artifact));
  const lease = { ...pendingLease(idp, entityId, exchange), expiresAt: exchange.now + LIFETIME_MS };
  await waiting.put(exchange.store, [idp.id, entityId, artifact], sealed, lease);
  const query = `SAMLart=${encodeParameter(artifact)}${relayState ? `&RelayState=${encodeParameter(relayState)}` : ''}`;
  return redirectTo(withMoreQuery(destinationOf(address), query));
}

/** SAML core 3.5.3: an artifact that cannot be resolved gets Success with no message, whatever the reason. */
export function resolveArtifact(idp: IdpEndpoint, inbound: Inbound, exchange: Exchange): Promise<SoapReply> {
  const { store, checks, audit } = exchange;
  return serveSoap(idp, inbound, 'ArtifactResolve', exchange, async ({ root, peer }) => {
    const { text } = readArtifact(trimmedText(requiredChild(root, 'samlp:Artifact')));
    const sealed = await waiting.take(store, [idp.id, peer.entityId, text]);
    const message = sealed && unsealValue<KeptMessage>(sealed, keyOf(text));
    if (message) checks.pass('Artifact');
    else audit.refusal = checks.fail('Artifact', new SignetError('ARTIFACT_UNKNOWN'));
    return { status: SUCCESS, content: message && nestMessage(message) };
  });
}
