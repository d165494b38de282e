import { LiveConfig } from '../config/runtime/live-config.js';
import { startServer } from '../library/server.js';
import { LogOutput } from '../util/log/output.js';
import { createLogger } from './log.js';
import { ConfigErrorsFound } from './output.js';
import { tuneProcess } from './tuning.js';

const LOG_DRAIN_MS = 1000;

/**
 * Returns standard output as a non-blocking destination for the log. Node makes a pipe or a socket non-blocking, but
 * not a terminal, where Ctrl-S would then stall the whole server at its next log line.
 */
function standardOutput(): LogOutput {
  const {
    fd,
    isTTY,
    _handle: handle,
  } = process.stdout as typeof process.stdout & { _handle?: { setBlocking?(blocks: boolean): void } };
  if (isTTY) handle?.setBlocking?.(false);
  return new LogOutput(fd);
}

export async function serve(directory: string): Promise<void> {
  const clock = (): number => Date.now();
  const { config, findings } = await LiveConfig.load({ directory, environment: process.env }, clock);
  if (!config) throw new ConfigErrorsFound(findings);
  const { publicUrl, admin, listen, log: logSettings } = config.current.server;
  const output = standardOutput();
  const log = createLogger(logSettings, process.stdout.isTTY, output);
  // This logger ignores the configured level, because people and scripts must always learn that the server is up, and
  // that log lines were dropped.
  const unfilteredLog = log.child({}, { level: 'info' });
  output.onGap = (droppedCount, cause) =>
    unfilteredLog.error(
      { event: 'log', code: 'LOG_LINES_DROPPED', dropped: droppedCount },
      `${droppedCount} log lines were dropped: ${cause}`,
    );
  const stopSignal = new Promise<string>((resolve) => process.once('SIGTERM', resolve).once('SIGINT', resolve));
  const server = await startServer(config, log, clock, output);
  // main.ts has ignored SIGHUP until now. No reload is lost, because `config` also polls its files for changes.
  process.on('SIGHUP', () => void config.reload('SIGHUP'));
  // This adjusts thread priorities and garbage collection for serving requests.
  tuneProcess();

  const fields = { event: 'ready', listen: `${listen.host}:${listen.port}` };
  if (server.problem)
    unfilteredLog.warn(
      { ...fields, code: server.problem.code },
      `Signet is listening, but logins fail for now. ${server.problem.message}`,
    );
  else unfilteredLog.info(fields, `Signet is ready. Open ${publicUrl}/`);
  if (admin)
    log.info(`The console is at http://${admin.host.includes(':') ? `[${admin.host}]` : admin.host}:${admin.port}/`);

  // The server runs until this promise resolves.
  const signal = await stopSignal;
  log.info({ event: 'stop', signal }, 'Stopping');
  await server.stop();
  const lostLineCount = await output.drain(LOG_DRAIN_MS);
  if (lostLineCount > 0)
    new LogOutput(process.stderr.fd).write(`LOG_LINES_DROPPED: ${lostLineCount} log lines could not be written.\n`);
  // The process exits explicitly, because a worker thread that is still parsing metadata would keep it alive.
  process.exit(0);
}
