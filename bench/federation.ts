import { setTimeout as sleep } from 'node:timers/promises';
import { entityIdOf, signedAggregate } from './aggregate.js';
import { type SignetTarget, signetWith } from './load.js';
import { type Cost, mdquery } from './mdquery.js';
import { interleave, median, show, target } from './measure.js';
import { logsIn, publisher, whileLoggingIn } from './publishing.js';

const ENTITIES = 10_000;

/** Starts Signet with an aggregate of two SPs fetched by URL. `publish` replaces that aggregate. */
async function startWithFederation(): Promise<{ server: SignetTarget; publish: (aggregate: Buffer) => Promise<void> }> {
  const { url, publish } = await publisher(await signedAggregate(2));
  return { server: await signetWith(1, { federation: url }), publish };
}

export async function signetWithPeers(entities: number): Promise<SignetTarget> {
  const { server, publish } = await startWithFederation();
  await publish(await signedAggregate(entities));
  while (!(await logsIn(server, entityIdOf(entities - 1)))) await sleep(100);
  return server;
}

/** Publishes the aggregate to a running server, and measures the cost until its last SP can log in. */
async function measureAggregateLoad(aggregate: Buffer): Promise<Cost & { slowest: number }> {
  const { server, publish } = await startWithFederation();
  const { seconds, slowest } = await whileLoggingIn(
    server,
    () => publish(aggregate),
    () => logsIn(server, entityIdOf(ENTITIES - 1)),
  );
  // Signet writes the aggregate to disk after it starts using it, so wait before reading the peak memory.
  await sleep(1000);
  const megabytes = server.peak();
  await server.stop();
  return { seconds, megabytes, slowest };
}

export async function federation(): Promise<void> {
  const aggregate = await signedAggregate(ENTITIES);
  const runs = await interleave<string, Cost & { slowest?: number }>(3, {
    Signet: () => measureAggregateLoad(aggregate),
    mdquery: () => mdquery(aggregate, entityIdOf(ENTITIES - 1)),
  });
  const medianOf = (name: string, measure: 'seconds' | 'megabytes' | 'slowest'): number =>
    median(runs[name]?.map((run) => run[measure] ?? NaN) ?? []);
  show(`A signed aggregate of ${ENTITIES} entities`, aggregate.length / 1e6, 'MB');
  for (const name of Object.keys(runs))
    show(name, medianOf(name, 'seconds'), `s, ${medianOf(name, 'megabytes').toFixed(0)} MB at the peak`);
  target('Signet’s time against mdquery’s', medianOf('Signet', 'seconds') / medianOf('mdquery', 'seconds'), '×', {
    atMost: 0.8,
  });
  target('Signet’s memory against mdquery’s', medianOf('Signet', 'megabytes') / medianOf('mdquery', 'megabytes'), '×', {
    atMost: 0.4,
  });
  target('The slowest login meanwhile', medianOf('Signet', 'slowest'), 'ms', { atMost: 100 });
}
