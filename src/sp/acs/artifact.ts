import type { PeerDirectory } from '../../federation/peers/directory.js';
import type { Peer } from '../../federation/peers/peer.js';
import { type Artifact, readArtifact, sourceIdOf } from '../../saml/bindings/artifact.js';
import { type InboundMessage, relayStateOf } from '../../saml/bindings/decode.js';
import type { Parameters } from '../../saml/bindings/parameters.js';
import { callSoap } from '../../saml/bindings/soap.js';
import type { RequestContext, ValidationContext } from '../../saml/context.js';
import { requireResponseTo, validateMessage } from '../../saml/inbound/gate.js';
import { responsesInArtifactResponse } from '../../saml/inbound/placement.js';
import { protocolMessage, signIfRequired } from '../../saml/outbound/messages.js';
import { requireSuccess } from '../../saml/parts/status.js';
import { SignetError } from '../../util/errors.js';
import { memoize } from '../../util/memoize.js';
import { randomId } from '../../util/tokens.js';
import { element } from '../../xml/build.js';
import { sentRequests } from '../authn-request.js';
import type { SpEndpoint } from '../endpoint.js';

/**
 * Concurrent ArtifactResolve calls to each IdP are limited, because anyone can invent an artifact and so cause a call.
 */
const MAX_CALLS_AT_ONCE = 32;
const callsTo = memoize<Peer, { open: number }>(() => ({ open: 0 }));

const entityIdsBySourceId = memoize(
  ({ all }: PeerDirectory) => new Map(all.map(({ entityId }) => [sourceIdOf(entityId), entityId])),
);

/**
 * Returns the IdP that issued an artifact. The SourceID is the SHA-1 of an entity ID, and is matched against the peers
 * from files and URLs first. To find an IdP from an MDQ service, the SourceID is then matched against the IdP of the
 * stored AuthnRequest (whose ID is the RelayState) and the entity IDs that are configured for MDQ.
 */
async function issuerOfArtifact(
  sp: SpEndpoint,
  { sourceId }: Artifact,
  relayState: string | undefined,
  context: RequestContext,
): Promise<Peer> {
  const listedEntityId = entityIdsBySourceId(sp.peers).get(sourceId);
  const sent = !listedEntityId && relayState ? await sentRequests.get(context.store, [sp.id, relayState]) : undefined;
  const entityId =
    listedEntityId ??
    [sent?.idp ?? '', ...(sp.peers.mdqPeers?.configuredEntityIds ?? [])].find((name) => sourceIdOf(name) === sourceId);
  if (!entityId)
    throw new SignetError('ISSUER_UNKNOWN', `The artifact is from no peer of "${sp.key}".`, {
      received: `SourceID ${sourceId}`,
    });
  await sp.peers.load(entityId);
  return sp.peers.require(entityId, context.now);
}

/**
 * Validates an ArtifactResponse, and returns the Response inside it, which is not yet validated. `request` is undefined
 * for the `signet inspect` command, which sent none.
 */
export async function openArtifactResponse(
  sp: SpEndpoint,
  inbound: InboundMessage,
  request: { peer: string; id: string } | undefined,
  context: ValidationContext,
): Promise<InboundMessage> {
  const message = await validateMessage(sp, inbound, 'ArtifactResponse', context);
  const { root, peer, signed: signature } = message;
  return context.checks.run('Artifact', () => {
    requireResponseTo(request, message);
    requireSuccess(message);
    const [response, secondResponse] = responsesInArtifactResponse(root);
    if (secondResponse) throw new SignetError('MESSAGE_INVALID', 'The ArtifactResponse has more than one Response.');
    if (!response) throw new SignetError('ARTIFACT_UNKNOWN', `${peer.entityId} has no Response for the artifact.`);
    return { binding: 'Artifact', root: response, ids: inbound.ids, artifactResponse: { peer, signed: signature } };
  });
}

/** Resolves an artifact at its issuer, and returns the Response that it stands for. */
export async function resolveArtifact(
  sp: SpEndpoint,
  parameters: Parameters,
  context: RequestContext,
): Promise<InboundMessage> {
  const artifact = readArtifact(parameters.getBase64('SAMLart') ?? '');
  const relayState = relayStateOf(parameters, sp.limits);
  const peer = await issuerOfArtifact(sp, artifact, relayState, context);
  const { entityId, settings, metadata } = peer;
  const calls = callsTo(peer);
  const id = randomId();
  context.audit.peer = entityId;
  const services = metadata.artifactServices ?? [];
  // The first service is the fallback, because several products send an index that their own metadata does not have.
  const service = services.find(({ index }) => index === artifact.serviceIndex) ?? services[0];
  if (!service)
    throw new SignetError('BINDING_UNAVAILABLE', `${entityId} publishes no ArtifactResolutionService.`, {
      fix: 'Load its current metadata, or have it use HTTP-POST.',
    });
  if (calls.open >= MAX_CALLS_AT_ONCE)
    throw new SignetError('SERVER_BUSY', `${MAX_CALLS_AT_ONCE} artifacts are already being resolved at ${entityId}.`, {
      fix: 'Check how quickly that IdP answers.',
    });
  const request = protocolMessage(
    'ArtifactResolve',
    sp,
    context.now,
    { ID: id, Destination: service.location },
    element('samlp:Artifact', {}, artifact.text),
  );
  calls.open++;
  try {
    const answer = await callSoap(
      service.location,
      await signIfRequired(request, sp, settings),
      sp,
      peer,
      context.budget,
    );
    return { ...(await openArtifactResponse(sp, answer, { peer: entityId, id }, context)), relayState };
  } finally {
    calls.open--;
  }
}
