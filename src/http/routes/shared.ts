import type { AnyEndpoint } from '../../config/model.js';
import type { InboundMessage } from '../../saml/bindings/decode.js';
import { publishedMetadata } from '../../saml/federation-metadata/document.js';
import type { SoapReply } from '../../saml/inbound/soap-service.js';
import { receiveLogoutMessage, receiveSoapLogout } from '../../slo/single-logout-service.js';
import type { HttpContext, Routes } from '../http-context.js';
import { logoutReply } from '../logout-steps.js';
import { type Reply, textReply, withHeaders } from '../reply.js';
import { showLogout, submitLogout } from './logout.js';

export const soapReply = ({ xml }: SoapReply): Reply => textReply('text/xml', xml);

async function metadata(endpoint: AnyEndpoint, { request }: HttpContext): Promise<Reply> {
  const { xml, version } = await publishedMetadata(endpoint);
  // `version` is a digest of the content and the signer. The ETag is weak, because the bytes can differ for the same
  // version: ECDSA and RSA-PSS signatures are randomised.
  const headers = { ETag: `W/"${version}"`, 'Cache-Control': 'no-cache' };
  if (request.headers['if-none-match']?.includes(`"${version}"`)) return { status: 304, headers };
  return withHeaders(textReply('application/samlmetadata+xml', xml), headers);
}

export async function logoutMessageReply(
  endpoint: AnyEndpoint,
  message: InboundMessage,
  context: HttpContext,
): Promise<Reply> {
  return logoutReply(endpoint, await receiveLogoutMessage(endpoint, message, context), context);
}

const singleLogout = async (endpoint: AnyEndpoint, context: HttpContext): Promise<Reply> =>
  logoutMessageReply(endpoint, await context.browserMessage(), context);

export const SHARED_ROUTES: Routes<AnyEndpoint> = {
  metadata: { GET: metadata },
  logout: { GET: showLogout, POST: submitLogout },
  singleLogout: { GET: singleLogout, POST: singleLogout },
  singleLogoutSoap: {
    POST: async (endpoint, context) =>
      soapReply(await receiveSoapLogout(endpoint, await context.soapMessage(), context)),
  },
};
