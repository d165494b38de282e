import { setTimeout as sleep } from 'node:timers/promises';
import { entityIdOf, signedAggregate } from './aggregate.js';
import { type SignetTarget, signetWith } from './load.js';
import { type Cost, mdquery } from './mdquery.js';
import { interleave, median, show, target } from './measure.js';
import { logsIn, publisher, whileLoggingIn } from './publishing.js';

const ENTITIES = 10_000;

/** Signet with a federation of two SPs by URL, and a way to publish a larger one. */
async function federated(): Promise<{ server: SignetTarget; publish: (aggregate: Buffer) => Promise<void> }> {
  const { url, publish } = await publisher(await signedAggregate(2));
  return { server: await signetWith(1, { federation: url }), publish };
}

export async function signetWithPeers(entities: number): Promise<SignetTarget> {
  const { server, publish } = await federated();
  await publish(await signedAggregate(entities));
  while (!(await logsIn(server, entityIdOf(entities - 1)))) await sleep(100);
  return server;
}

/** Publishes the aggregate to a running server, and waits until its last SP is known. */
async function takeUp(aggregate: Buffer): Promise<Cost & { slowest: number }> {
  const { server, publish } = await federated();
  const { seconds, slowest } = await whileLoggingIn(
    server,
    () => publish(aggregate),
    () => logsIn(server, entityIdOf(ENTITIES - 1)),
  );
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
