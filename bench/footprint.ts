import { execFileSync } from 'node:child_process';
import { signetWith, wrk } from './load.js';
import { medians, show, target } from './measure.js';
import { freePort, serve, SIGNET, start, type Started, writeFiles } from './processes.js';

const SOAK_MINUTES = 5;

/** Measures resident memory under sustained SSO load with 10,000 sessions. */
export async function memory(): Promise<void> {
  const server = await signetWith(10_000);
  const readings = [server.resident()];
  let logins = 0;
  for (let halfMinute = 0; halfMinute < 2 * SOAK_MINUTES; halfMinute++) {
    logins += 30 * (await wrk(server, 30)).rate;
    readings.push(server.resident());
  }
  await server.stop();
  show(`Logins in a soak of ${SOAK_MINUTES} minutes`, logins, '');
  console.log(`  Resident MB every 30 seconds: ${readings.map(Math.round).join(' ')}`);
  target('The most resident with 10,000 sessions', Math.max(...readings), 'MB', { atMost: 160 });
}

export async function startUp(): Promise<void> {
  const port = await freePort();
  const folder = writeFiles({});
  execFileSync(process.execPath, [SIGNET, 'init', folder, '--port', String(port)]);
  const timed = (begin: () => Promise<Started>) => async (): Promise<number> => {
    const began = performance.now();
    const server = await begin();
    if (!(await fetch(`http://127.0.0.1:${port}/readyz`)).ok) throw new Error('The server is not ready.');
    const time = performance.now() - began;
    await server.stop();
    return time;
  };
  const { signet, bare } = await medians(11, {
    signet: timed(() => serve(port, `${folder}/config`)),
    bare: timed(() => start(port, process.execPath, ['build/bench/empty-express.js', String(port)])),
  });
  show('From the command to /readyz: the demo', signet, 'ms');
  show('The same for bare Express', bare, 'ms');
  target('Signet against bare Express', signet / bare, '×', { atMost: 3 });
}
