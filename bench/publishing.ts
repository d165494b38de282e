import { once } from 'node:events';
import { createServer } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { authnRequestQuery } from './fixture.js';
import { fieldIn, type SignetTarget } from './load.js';
import { freePort } from './processes.js';

/** Serves a document over HTTP. `publish` replaces it, and resolves when the new document is first requested. */
export async function publisher(first: Buffer): Promise<{ url: string; publish: (document: Buffer) => Promise<void> }> {
  let current = first;
  let onFetch = (): void => undefined;
  const port = await freePort();
  const server = createServer(({ headers }, response) => {
    const etag = `"${current.length}"`;
    response.writeHead(headers['if-none-match'] === etag ? 304 : 200, { etag }).end(current);
    onFetch();
  });
  await once(server.listen(port, '127.0.0.1').unref(), 'listening');
  return {
    url: `http://127.0.0.1:${port}/`,
    publish: (document) => new Promise((resolve) => ([current, onFetch] = [document, resolve])),
  };
}

/** True when the IdP answers an AuthnRequest from this SP with a SAML Response, using an existing session. */
export async function logsIn({ urls, cookies: [cookie = ''] }: SignetTarget, sp: string): Promise<boolean> {
  const reply = await fetch(`${urls.idp}/SingleSignOnService?${authnRequestQuery(sp)}`, { headers: { cookie } });
  return fieldIn(await reply.text(), 'SAMLResponse') !== '';
}

/**
 * Calls `begin`, then sends fifty logins a second until `isDone` is true. Returns the elapsed seconds, and the slowest
 * login in milliseconds.
 */
export async function whileLoggingIn(
  server: SignetTarget,
  begin: () => Promise<void>,
  isDone: () => Promise<boolean>,
): Promise<{ seconds: number; slowest: number }> {
  for (let count = 0; count < 500; count++) await logsIn(server, server.urls.sp);
  globalThis.gc?.();
  await begin();
  const began = performance.now();
  let slowest = 0;
  for (let count = 1, done = false; !done; count++) {
    const sent = performance.now();
    if (!(await logsIn(server, server.urls.sp))) throw new Error('A login failed meanwhile.');
    if (sent - began > 120_000) throw new Error('What was published is still not in use.');
    if (count % 5 === 0) done = await isDone();
    slowest = Math.max(slowest, performance.now() - sent);
    await sleep(Math.max(0, sent + 20 - performance.now()));
  }
  return { seconds: (performance.now() - began) / 1000, slowest };
}
