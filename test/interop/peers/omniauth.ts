import { readFileSync } from 'node:fs';
import { freePort } from '../../support/net.js';
import { NS } from '../../support/xml.js';
import { answers, fetchMetadata, peerFolder, requirePackages, startDaemon } from './daemon.js';
import type { ServerSp } from './federation.js';

/** omniauth-saml in a Rack application. */
export async function startOmniAuth(idpMetadata: string, { encrypted = false } = {}): Promise<ServerSp> {
  await requirePackages('omniauth-saml', ['ruby-omniauth-saml', 'ruby-webrick']);
  const port = await freePort();
  const url = `http://127.0.0.1:${port}`;
  const folder = peerFolder('omniauth', {
    'idp.xml': idpMetadata,
    'app.rb': readFileSync(new URL('omniauth-app.rb', import.meta.url)),
    'settings.json': {
      port,
      saml: {
        sp_entity_id: 'urn:test:omniauth:sp',
        assertion_consumer_service_url: `${url}/auth/saml/callback`,
        single_logout_service_url: `${url}/auth/saml/slo`,
        slo_default_relay_state: '/goodbye',
        security: {
          authn_requests_signed: true,
          logout_requests_signed: true,
          logout_responses_signed: true,
          want_assertions_signed: true,
          want_assertions_encrypted: encrypted,
          // The default for both is SHA-1, which Signet refuses.
          digest_method: `${NS.xenc}sha256`,
          signature_method: `${NS.more}rsa-sha256`,
        },
      },
    },
  });
  const log = () => folder.read('peer.log');
  await startDaemon(folder, ['ruby', 'app.rb'], answers(`${url}/goodbye`), { LANG: 'C.UTF-8' });
  return {
    metadata: await fetchMetadata(`${url}/auth/saml/metadata`, log),
    loginUrl: `${url}/auth/saml`,
    logoutUrl: `${url}/auth/saml/spslo`,
    soapCalls: [],
    session: async (agent) => (await agent.get(`${url}/session`)).json() ?? undefined,
    log,
  };
}
