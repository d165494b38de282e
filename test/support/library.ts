import express from 'express';
import { createSignet } from '../../src/index.js';
import { Agent } from './agent.js';
import { atEnd } from './files.js';
import { key, keyPem, pems } from './keys.js';
import { MockIdp } from './mock-peers.js';
import { serveHttp } from './net.js';
import { base64 } from './xml.js';

export const company = new MockIdp('company');

/** An SP that signs nothing, for one mock IdP. */
export const tenant = (key: string, peer = company, more = {}) => [
  { type: 'SamlMetadata', key, xml: peer.metadata() },
  {
    type: 'SamlSPEndpoint',
    key,
    contextPath: `/${key}`,
    peerSamlMetadataIds: [key],
    signRequestMessages: false,
    signResponseMessages: false,
    ...more,
  },
];

export const pemKeystore = (name: string) => ({
  type: 'Keystore',
  key: name,
  privateKey: keyPem(key(name)),
  certificateFile: { text: pems(key(name)) },
});

/** An application around Signet, with `/private` behind the SP `sp`. `before` adds what comes ahead of the router. */
export async function startHostApp(
  objects: object[],
  { framework = express, mount = '', before = undefined, server = {}, ...options } = {},
) {
  const app = framework();
  const { url: origin } = await serveHttp(app);
  const logs = [];
  const write = (level) => (fields, msg) => logs.push({ level, msg, ...fields });
  const configOf = (own) => [{ type: 'Server', publicUrl: origin + mount, ...server }, ...own];
  const signet = await createSignet({
    config: configOf(objects),
    logger: { info: write('info'), warn: write('warn'), error: write('error') },
    ...options,
  });
  atEnd(signet.close);
  before?.(app);
  app.use(mount || '/', signet.router);
  app.all('/private', signet.requireLogin('sp'), (request, response) => response.json(request.identity));
  const url = origin + mount;

  /** Opens a URL, and lets the IdP answer the request that comes of it. */
  async function logIn(
    agent = new Agent(),
    { start = `${origin}/private`, key = 'sp', peer = company, parts = {} } = {},
  ) {
    const { message } = await agent.open(start, peer.url);
    const SAMLResponse = base64(peer.login({ sp: `${url}/${key}`, requestId: message.id }, parts));
    return agent.follow(agent.post(`${url}/${key}/AssertionConsumerService`, { SAMLResponse }));
  }
  return { app, origin, url, signet, logs, logIn, configOf, update: (own) => signet.update(configOf(own)) };
}
