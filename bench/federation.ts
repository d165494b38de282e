import { once } from 'node:events';
import { createServer } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { element, serialize } from '../src/xml/build.js';
import { inProcess } from '../src/pki/private-key.js';
import { keyInfo, signElement } from '../src/xmlsec/sign.js';
import { authnRequestQuery, SP_KEY, spEntity } from './fixture.js';
import { fieldIn, type SignetTarget, signetWith } from './load.js';
import { show, target, upTo } from './measure.js';
import { freePort } from './processes.js';

async function signedAggregate(entities: number): Promise<Buffer> {
  const root = element('md:EntitiesDescriptor', { ID: '_federation' }, upTo(entities).map(spEntity));
  const signer = { key: inProcess(SP_KEY).key, algorithm: 'RSA_SHA256', keyInfo: keyInfo(SP_KEY.chain) } as const;
  return Buffer.from(serialize(await signElement(root, signer, 0)));
}

/** Signet with a federation of one SP by URL, and a way to publish a larger one. */
async function federated(): Promise<{ server: SignetTarget; publish: (aggregate: Buffer) => Promise<void> }> {
  let [current, onFetch] = [await signedAggregate(1), (): void => undefined];
  const port = await freePort();
  const publisher = createServer(({ headers }, response) => {
    const etag = `"${current.length}"`;
    response.writeHead(headers['if-none-match'] === etag ? 304 : 200, { etag }).end(current);
    onFetch();
  });
  await once(publisher.listen(port, '127.0.0.1').unref(), 'listening');
  const publish = (aggregate: Buffer): Promise<void> =>
    new Promise((resolve) => ([current, onFetch] = [aggregate, resolve]));
  return { server: await signetWith(1, { federation: `http://127.0.0.1:${port}/` }), publish };
}

async function logsIn({ urls, cookies: [cookie = ''] }: SignetTarget, sp: string): Promise<boolean> {
  const reply = await fetch(`${urls.idp}/SingleSignOnService?${authnRequestQuery(sp)}`, { headers: { cookie } });
  return fieldIn(await reply.text(), 'SAMLResponse') !== '';
}

const lastOf = (entities: number): string => `https://sp${entities - 1}.example.org`;

export async function signetWithPeers(entities: number): Promise<SignetTarget> {
  const { server, publish } = await federated();
  await publish(await signedAggregate(entities));
  while (!(await logsIn(server, lastOf(entities)))) await sleep(100);
  return server;
}

/** Publishes a large signed aggregate to a running server, and logs in without pause until its last SP is known. */
export async function federation(): Promise<void> {
  for (const entities of [500, 5000]) {
    const [aggregate, { server, publish }] = [await signedAggregate(entities), await federated()];
    for (let count = 0; count < 2000; count++) await logsIn(server, server.urls.sp);
    globalThis.gc?.();
    const before = server.resident();
    await publish(aggregate);
    const began = performance.now();
    let [slowest, peak] = [0, before];
    for (let known = false; !known; await sleep(2)) {
      const sent = performance.now();
      if (!(await logsIn(server, server.urls.sp))) throw new Error('A login failed during the load.');
      const answered = performance.now();
      known = await logsIn(server, lastOf(entities));
      slowest = Math.max(slowest, answered - sent, performance.now() - answered);
      peak = Math.max(peak, server.resident());
    }
    show(
      `${entities} entities, ${(aggregate.length / 1e6).toFixed(1)} MB: from fetch to use`,
      (performance.now() - began) / 1000,
      's',
    );
    target('  The slowest login meanwhile', slowest, 'ms', { atMost: 100 });
    await sleep(20_000);
    show(
      '  Resident: before',
      before,
      `MB; at the peak ${peak.toFixed(0)}; 20 seconds later ${server.resident().toFixed(0)}`,
    );
    await server.stop();
  }
}
