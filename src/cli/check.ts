import { loadOnce } from '../config/runtime/load-once.js';
import { checkMachine } from '../config/runtime/machine-checks.js';
import { pluralize } from '../util/text.js';
import { print, printFindings, printJson } from './output.js';

/** Runs `signet check`, which loads the configuration and prints its errors, warnings and endpoints. */
export async function check(directory: string, json = false): Promise<void> {
  const { deployment, findings, parsed } = await loadOnce({ directory, environment: process.env, now: Date.now() });
  await checkMachine(parsed, findings);
  // An error that affects only one peer does not stop the configuration from loading, but it fails this command.
  const problems = [...findings.problems, ...findings.peerErrors];
  const { warnings } = findings;
  const canLoad = findings.problems.length === 0;
  const ok = problems.length === 0;
  const endpoints = (canLoad ? [...deployment.endpoints.values()] : []).map(({ key, role, entityId, urls, peers }) => ({
    key,
    role,
    entityId,
    metadataUrl: urls.metadata,
    peers: peers.size,
  }));
  process.exitCode = ok ? 0 : 1;
  if (json) return printJson({ ok, problems, warnings, endpoints });
  printFindings({ problems, warnings });
  print(
    endpoints.map(
      ({ key, role, entityId, peers: peerCount }) =>
        `${role === 'idp' ? 'IdP' : 'SP'} "${key}": ${entityId}, ${pluralize(peerCount, 'peer')}`,
    ),
  );
  print(
    `The configuration ${ok ? 'loads' : canLoad ? 'loads, but not for every peer or user' : 'does not load'}: ${pluralize(problems.length, 'fault')}, ${pluralize(warnings.length, 'warning')}.`,
  );
}
