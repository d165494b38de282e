// node sp.js IDP-METADATA.xml
import express from 'express';
import { createSignet } from 'signet-saml';

const port = Number(process.env.PORT ?? 3000);
const signet = await createSignet({
  logger: console,
  config: [
    { type: 'Server', publicUrl: `http://localhost:${port}` },
    { type: 'SamlMetadata', key: 'company', file: process.argv[2] },
    {
      type: 'SamlSPEndpoint',
      key: 'sp',
      peerSamlMetadataIds: ['company'],
      signRequestMessages: false, // or give it a keystore
      signResponseMessages: false,
    },
  ],
});

const app = express();
app.use(signet.router);
app.get('/private', signet.requireLogin('sp'), (request, response) => response.json(request.identity));
app.listen(port, '127.0.0.1', () => console.log('Give the IdP', signet.connection('sp').metadataUrl));
