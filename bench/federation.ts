import { once } from 'node:events';
import { createServer } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { entityIdOf, signedAggregate } from './aggregate.js';
import { authnRequestQuery } from './fixture.js';
import { fieldIn, type SignetTarget, signetWith } from './load.js';
import { type Cost, mdquery } from './mdquery.js';
import { interleave, median, show, target } from './measure.js';
import { freePort } from './processes.js';

const ENTITIES = 10_000;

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

export async function signetWithPeers(entities: number): Promise<SignetTarget> {
  const { server, publish } = await federated();
  await publish(await signedAggregate(entities));
  while (!(await logsIn(server, entityIdOf(entities - 1)))) await sleep(100);
  return server;
}

/** Publishes the aggregate to a running server, and has it log users in, a hundred a second, until its last SP is known. */
async function takeUp(aggregate: Buffer): Promise<Cost & { slowest: number }> {
  const { server, publish } = await federated();
  for (let count = 0; count < 500; count++) await logsIn(server, server.urls.sp);
  globalThis.gc?.();
  await publish(aggregate);
  const began = performance.now();
  let slowest = 0;
  for (let count = 1, known = false; !known; count++) {
    const sent = performance.now();
    if (count % 10 === 0) known = await logsIn(server, entityIdOf(ENTITIES - 1));
    else if (!(await logsIn(server, server.urls.sp))) throw new Error('A login failed during the load.');
    slowest = Math.max(slowest, performance.now() - sent);
    await sleep(Math.max(0, sent + 10 - performance.now()));
  }
  const seconds = (performance.now() - began) / 1000;
  // The copy is written to disk after it is in use.
  await sleep(1000);
  const megabytes = server.peak();
  await server.stop();
  return { seconds, megabytes, slowest };
}

export async function federation(): Promise<void> {
  const aggregate = await signedAggregate(ENTITIES);
  const runs = await interleave<string, Cost & { slowest?: number }>(3, {
    Signet: () => takeUp(aggregate),
    mdquery: () => mdquery(aggregate, entityIdOf(ENTITIES - 1)),
  });
  const of = (name: string, measure: 'seconds' | 'megabytes' | 'slowest'): number =>
    median(runs[name]?.map((run) => run[measure] ?? NaN) ?? []);
  show(`A signed aggregate of ${ENTITIES} entities`, aggregate.length / 1e6, 'MB');
  for (const name of Object.keys(runs))
    show(name, of(name, 'seconds'), `s, ${of(name, 'megabytes').toFixed(0)} MB at the peak`);
  target('Signet’s time against mdquery’s', of('Signet', 'seconds') / of('mdquery', 'seconds'), '×', { atMost: 0.8 });
  target('Signet’s memory against mdquery’s', of('Signet', 'megabytes') / of('mdquery', 'megabytes'), '×', {
    atMost: 0.4,
  });
  target('The slowest login meanwhile', of('Signet', 'slowest'), 'ms', { atMost: 100 });
}
