// The application that the first example of docs/testing.md tests.
import { once } from 'node:events';
import express from 'express';
import { createSignet } from 'signet-saml';

export async function startApp({ idpMetadata }) {
  const unsigned = { signRequestMessages: false, signResponseMessages: false };
  const signet = await createSignet({
    config: [
      { type: 'Server', publicUrl: 'https://app.example.org' },
      { type: 'SamlMetadata', key: 'company', xml: idpMetadata },
      { type: 'SamlSPEndpoint', key: 'sp', peerSamlMetadataIds: ['company'], ...unsigned },
    ],
  });
  const server = express()
    .use(signet.router)
    .get('/private', signet.requireLogin('sp'), (request, response) => response.json(request.identity))
    .listen(0, '127.0.0.1');
  await once(server, 'listening');
  return { url: `http://127.0.0.1:${server.address().port}`, close: () => (server.close(), signet.close()) };
}
