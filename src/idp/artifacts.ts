import type { Peer } from '../federation/peers/peer.js';
import { newArtifact, readArtifact } from '../saml/bindings/artifact.js';
import type { InboundMessage } from '../saml/bindings/decode.js';
import { pendingRetention, type RequestContext } from '../saml/context.js';
import { serveSoap, type SoapReply } from '../saml/inbound/soap-service.js';
import { type BrowserMessage, encodeParameter, redirectTo, signIfRequired } from '../saml/outbound/messages.js';
import { SUCCESS } from '../saml/parts/status.js';
import { Table } from '../store/tables.js';
import { decryptJson, deriveKey, encryptJson } from '../util/encrypted-json.js';
import { SignetError } from '../util/errors.js';
import { appendQuery } from '../util/urls.js';
import { asNestedMessage, type StoredMessage, toStoredMessage, type XmlElement } from '../xml/build.js';
import { requiredChild, trimmedText } from '../xml/dom.js';
import type { IdpEndpoint } from './endpoint.js';
import { destinationOf, type ReplyAddress } from './sso/authn-request.js';

/**
 * Responses that wait for their artifact to be resolved. A record is looked up by the SP's entity ID as well as the
 * artifact, so that no other peer can resolve the artifact. Each Response is stored encrypted, under an encryption key
 * that is derived from its artifact.
 */
const responsesByArtifact = new Table<string>('artifact');
const LIFETIME_MS = 60_000;

const encryptionKeyOf = (artifact: string): Buffer => deriveKey(artifact, 'artifact');

/**
 * Signs the Response if the SP's settings require it, stores it, and redirects the browser to the ACS with its
 * artifact.
 */
export async function deliverArtifact(
  message: XmlElement,
  idp: IdpEndpoint,
  { entityId, settings }: Peer,
  address: ReplyAddress,
  context: RequestContext,
): Promise<BrowserMessage> {
  const artifact = newArtifact(idp.entityId);
  const { relayState } = address;
  const encrypted = encryptJson(
    toStoredMessage(await signIfRequired(message, idp, settings)),
    encryptionKeyOf(artifact),
  );
  // The record counts against the same store quota as this visitor's pending logins, but has its own expiry.
  const retention = { ...pendingRetention(idp, entityId, context), expiresAt: context.now + LIFETIME_MS };
  await responsesByArtifact.put(context.store, [idp.id, entityId, artifact], encrypted, retention);
  const query = `SAMLart=${encodeParameter(artifact)}${relayState ? `&RelayState=${encodeParameter(relayState)}` : ''}`;
  return redirectTo(appendQuery(destinationOf(address), query));
}

/** An artifact that cannot be resolved gets Success with no message, whatever the reason (SAML core 3.5.3). */
export function answerArtifactResolve(
  idp: IdpEndpoint,
  inbound: InboundMessage,
  context: RequestContext,
): Promise<SoapReply> {
  const { store, checks, audit } = context;
  return serveSoap(idp, inbound, 'ArtifactResolve', context, async ({ root, peer }) => {
    const { text: artifact } = readArtifact(trimmedText(requiredChild(root, 'samlp:Artifact')));
    const encrypted = await responsesByArtifact.take(store, [idp.id, peer.entityId, artifact]);
    const message = encrypted && decryptJson<StoredMessage>(encrypted, encryptionKeyOf(artifact));
    if (message) checks.pass('Artifact');
    else audit.refusal = checks.fail('Artifact', new SignetError('ARTIFACT_UNKNOWN'));
    return { status: SUCCESS, content: message && asNestedMessage(message) };
  });
}
