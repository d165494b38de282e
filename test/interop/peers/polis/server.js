// Serves Ory Polis, and an application that logs in through it by OAuth. It reads its settings from the current folder.
import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import polis from '@boxyhq/saml-jackson';

const { port, encrypted } = JSON.parse(readFileSync('settings.json', 'utf8'));
const url = `http://127.0.0.1:${port}`;
const callback = `${url}/app/callback`;
const tenant = { tenant: 'example.org', product: 'test' };

const { connectionAPIController, logoutController, oauthController, spConfig } = await polis.controllers({
  noAnalytics: true,
  db: { engine: 'mem' },
  externalUrl: url,
  samlPath: '/saml',
  samlAudience: 'urn:test:polis:sp',
  idpEnabled: true,
});
const { clientID, clientSecret } = await connectionAPIController.createSAMLConnection({
  ...tenant,
  rawMetadata: readFileSync('idp.xml', 'utf8'),
  defaultRedirectUrl: callback,
  redirectUrl: [callback],
});
const client = { client_id: clientID, redirect_uri: callback };

const routes = {
  '/metadata': async () => ({ body: await spConfig.toXMLMetadata(encrypted) }),
  '/saml': async (fields) => ({ location: (await oauthController.samlResponse(fields)).redirect_url }),
  '/logout/callback': async (fields) => ({ location: (await logoutController.handleResponse(fields)).redirectUrl }),
  '/app/login': async () => ({
    location: (await oauthController.authorize({ ...client, state: randomUUID() })).redirect_url,
  }),
  '/app/callback': async ({ code, error_description: error }) => {
    if (error) throw new Error(error);
    const token = await oauthController.token({ ...client, client_secret: clientSecret, code });
    return { body: JSON.stringify(await oauthController.userInfo(token.access_token)) };
  },
  '/app/logout': async ({ nameId }) => ({
    location: (await logoutController.createRequest({ ...tenant, nameId, redirectUrl: `${url}/goodbye` })).logoutUrl,
  }),
  '/goodbye': () => ({ body: 'Goodbye' }),
};

createServer(async (request, response) => {
  const { pathname, searchParams } = new URL(request.url, url);
  if (!routes[pathname]) return response.writeHead(404).end();
  const fields = request.method === 'POST' ? new URLSearchParams(await text(request)) : searchParams;
  try {
    const { location, body } = await routes[pathname](Object.fromEntries(fields));
    response.writeHead(location ? 302 : 200, location && { location }).end(body);
  } catch (error) {
    console.error(error);
    response.writeHead(403).end(error.message);
  }
}).listen(port, '127.0.0.1');
