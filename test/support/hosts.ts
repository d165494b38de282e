import { Readable } from 'node:stream';
import { createSignet } from '../../src/index.js';
import { Agent } from './agent.js';
import { atEnd } from './files.js';
import { company, tenant } from './library.js';
import { status } from './mock-peers.js';
import { serveHttp } from './net.js';
import { base64, redirectQuery } from './xml.js';

/** The two headers among helmet's defaults that affect a logout form. */
export const HELMET_HEADERS = { 'referrer-policy': 'no-referrer', 'content-security-policy': "form-action 'self'" };

/** Opens `start`, and posts the mock IdP's Response to the SP at `sp` as a cross-site form would. */
export async function logInAt(sp: string, start: string, agent = new Agent(), parts = {}) {
  const { message } = await agent.open(start, company.url);
  const SAMLResponse = base64(company.login({ sp, requestId: message.id }, parts));
  return agent.follow(agent.post(`${sp}/AssertionConsumerService`, { SAMLResponse }, { crossSite: true }));
}

/** Returns the URL by which a mock IdP confirms a LogoutRequest to the SP at `sp`. */
export function logoutResponseUrl(sp: string, requestId: string, idp = company) {
  const url = `${sp}/SingleLogoutService`;
  const xml = idp.message('LogoutResponse', { Destination: url, InResponseTo: requestId }, status());
  return `${url}?${redirectQuery('SAMLResponse', xml, { signer: idp.signing })}`;
}

export const cookieHeader = (agent: Agent, url: string) => [...agent.jar(url)].map((pair) => pair.join('=')).join('; ');

/** Starts a node:http server and a Signet with the SP `sp`. `listenerFor` returns the server's request listener. */
export async function startNodeHost(listenerFor, { objects = tenant('sp'), server = {}, ...options } = {}) {
  const { url } = await serveHttp((request, response) => listenerFor(signet)(request, response));
  const logs = [];
  const write = (level) => (fields, msg) => logs.push({ level, msg, ...fields });
  const signet = await createSignet({
    config: [{ type: 'Server', publicUrl: url, ...server }, ...objects],
    logger: { info: write('info'), warn: write('warn'), error: write('error') },
    ...options,
  });
  atEnd(signet.close);
  const logIn = (agent = new Agent(), parts = {}) => logInAt(`${url}/sp`, `${url}/private?a=1`, agent, parts);
  return { url, signet, logs, logIn };
}

/** Starts an application that sees only Fetch API objects. Every URL that is not Signet's needs a login. */
export const startFetchHost = (options = {}) =>
  startNodeHost(
    (signet) => async (incoming, outgoing) => {
      const { method, headers, url, socket } = incoming;
      const body = method === 'POST' ? Readable.toWeb(incoming) : undefined;
      const request = new Request(`http://${headers.host}${url}`, { method, headers, body, duplex: 'half' });
      const privatePage = async () => {
        const identity = await signet.identity('sp', request);
        return identity ? Response.json(identity) : signet.loginResponse('sp', request);
      };
      const response = (await signet.fetch(request, { clientAddress: socket.remoteAddress })) ?? (await privatePage());
      outgoing.writeHead(response.status, [...response.headers].flat()).end(await response.text());
    },
    options,
  );
