import { startServer } from '../http/server.js';
import { LiveConfig } from '../runtime/live-config.js';
import { createLogger } from '../runtime/log.js';
import { tuneProcess } from '../runtime/tuning.js';
import { FaultsFound } from './output.js';

export async function serve(directory: string): Promise<void> {
  const clock = (): number => Date.now();
  const { config, findings } = await LiveConfig.load({ directory, environment: process.env }, clock);
  if (!config) throw new FaultsFound(findings);
  const { publicUrl, admin, listen, log: logSettings } = config.current.server;
  const log = createLogger(logSettings, process.stdout.isTTY);
  process.on('SIGHUP', () => void config.reload('SIGHUP'));
  const stopSignal = new Promise<string>((resolve) => process.once('SIGTERM', resolve).once('SIGINT', resolve));
  const server = await startServer(config, log, clock);
  tuneProcess();

  // Shown at any log level: it is how people and scripts know that the server is up.
  const always = log.child({}, { level: 'info' });
  always.info({ event: 'ready', listen: `${listen.host}:${listen.port}` }, `Signet is ready. Open ${publicUrl}/`);
  if (admin)
    log.info(`The console is at http://${admin.host.includes(':') ? `[${admin.host}]` : admin.host}:${admin.port}/`);

  log.info({ event: 'stop', signal: await stopSignal }, 'Stopping');
  await server.stop();
  // A metadata thread may still be at work, and is of no further use.
  process.exit(0);
}
