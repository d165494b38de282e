import express from 'express';
import { createSignet } from '../../src/index.js';
import { Agent } from './agent.js';
import { atEnd } from './files.js';
import { key, keyPem, pems } from './keys.js';
import { MockIdp } from './mock-peers.js';
import { serveHttp } from './net.js';
import { base64 } from './xml.js';

export const company = new MockIdp('company');

/** Returns the configuration objects for an SP that trusts one mock IdP and does not sign its messages. */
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

/**
 * Starts an Express application that embeds Signet, in which `/private` requires a login at the SP `sp`. `before` can
 * add middleware ahead of Signet’s router.
 */
export async function startHostApp(
  objects: object[],
  { framework = express, mount = '', before = undefined, server = {}, ...options } = {},
) {
  const app = framework();
  const { url: origin } = await serveHttp(app);
  const logs = [];
  const write = (level) => (fields, msg) => logs.push({ level, msg, ...fields });
  const configOf = (otherObjects) => [{ type: 'Server', publicUrl: origin + mount, ...server }, ...otherObjects];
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

  /** Opens a URL, and posts the mock IdP’s Response to the resulting AuthnRequest. */
  async function logIn(
    agent = new Agent(),
    { start = `${origin}/private`, key = 'sp', peer = company, parts = {} } = {},
  ) {
    const { message } = await agent.open(start, peer.url);
    const SAMLResponse = base64(peer.login({ sp: `${url}/${key}`, requestId: message.id }, parts));
    return agent.follow(agent.post(`${url}/${key}/AssertionConsumerService`, { SAMLResponse }));
  }
  return {
    app,
    origin,
    url,
    signet,
    logs,
    logIn,
    configOf,
    update: (otherObjects) => signet.update(configOf(otherObjects)),
  };
}
