import { isLoopback } from '../base/urls.js';
import type { ServerSettings } from '../config/model.js';
import type { Findings } from '../config/reading/findings.js';
import { problem } from '../errors.js';

/** What the listeners, the store and the log take at the start, and keep. */
function fixedAtStart({ listen, tls, store, admin, log, limits }: ServerSettings): Record<string, unknown> {
  const { pendingLoginBytes, sessionBytes, nameIdBytes, replayBytes, requestSeconds } = limits;
  const fixedLimits = [pendingLoginBytes, sessionBytes, nameIdBytes, replayBytes, requestSeconds];
  return {
    listen,
    tls: Boolean(tls),
    store,
    admin: admin && [admin.host, admin.port],
    'log.format': log.format,
    limits: fixedLimits,
  };
}

/** Reports the changes that a reload cannot make. `started`: the settings with which the process began. */
export function checkAgainstStart(startupSettings: ServerSettings, server: ServerSettings, findings: Findings): void {
  const [before, after] = [fixedAtStart(startupSettings), fixedAtStart(server)];
  const changed = Object.keys(before).filter((name) => JSON.stringify(before[name]) !== JSON.stringify(after[name]));
  for (const property of changed) {
    findings.warn(
      { property },
      problem('RESTART_NEEDED', `The change to Server.${property} needs a restart; until then the old value holds.`),
    );
  }
  // What is safe on loopback must not be let in by a move to loopback that has not happened yet.
  if (server.onLoopback && !isLoopback(startupSettings.listen.host)) {
    findings.error(
      { property: 'listen' },
      problem(
        'RESTART_NEEDED',
        `The server still listens on ${startupSettings.listen.host}. Moving to loopback needs a restart.`,
      ),
    );
  }
}
