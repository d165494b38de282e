import { problem } from '../../util/errors.js';
import { isLoopback } from '../../util/urls.js';
import type { ServerSettings } from '../model.js';
import type { Findings } from '../reading/findings.js';

/** Returns the settings that the HTTP servers, the store and the log read only when Signet starts. */
function fixedAtStart({ listen, tls, store, admin, log, limits }: ServerSettings): Record<string, unknown> {
  const { pendingLoginBytes, sessionBytes, nameIdBytes, replayBytes, requestSeconds } = limits;
  const fixedLimits = [pendingLoginBytes, sessionBytes, nameIdBytes, replayBytes, requestSeconds];
  return {
    listen,
    // Only turning TLS on or off needs a restart. A reload can replace the certificate.
    tls: Boolean(tls),
    store,
    admin: admin && [admin.host, admin.port],
    'log.format': log.format,
    limits: fixedLimits,
  };
}

/** Reports the changes that a reload cannot apply. */
export function reportRestartNeeded(startupSettings: ServerSettings, server: ServerSettings, findings: Findings): void {
  const before = fixedAtStart(startupSettings);
  const after = fixedAtStart(server);
  const changed = Object.keys(before).filter((name) => JSON.stringify(before[name]) !== JSON.stringify(after[name]));
  for (const property of changed) {
    findings.warn(
      { property },
      problem('RESTART_NEEDED', `The change to Server.${property} needs a restart; until then the old value holds.`),
    );
  }
  // A configuration for loopback is allowed unsafe settings, such as the demo user. It must therefore be refused while
  // the socket still listens on the address from before the reload.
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
