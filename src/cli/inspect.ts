import { kindOf, withoutBase64 } from '../library/inspect/detect-kind.js';
import { failedReport, findInapplicableOption, type InputOptions, inspectInput } from '../library/inspect/input.js';
import type { Report } from '../library/inspect/report.js';
import { OID, type PolicyInputs } from '../security/cert-path/policies.js';
import { isJceks } from '../security/keystore/jks.js';
import { Crl } from '../security/revocation/crl.js';
import { Certificate } from '../security/x509/certificate.js';
import { LEGACY_ALGORITHMS, type LegacyAlgorithm } from '../security/x509/keys.js';
import { signetErrorOrRethrow } from '../util/errors.js';
import { readBytes } from '../util/files.js';
import { parseInstant } from '../xml/instants.js';
import { askHidden, keystorePassword, readInput } from './input.js';
import { endpointNamed, loadOrFail } from './load.js';
import { ConfigErrorsFound, printJson, UsageError } from './output.js';
import { printReport } from './print-report.js';

export interface InspectFlags extends Omit<PolicyInputs, 'policies'> {
  readonly config: string;
  readonly endpoint?: string;
  readonly entry?: number;
  readonly at?: string;
  readonly signer?: string[];
  readonly allowLegacy?: string[];
  readonly anchor?: string[];
  readonly crl?: string[];
  readonly policy?: string[];
  readonly json?: boolean;
}

/** Parses `--at`. A date without a time means midnight UTC, and the default is now. */
function instantOf(text: string | undefined): number {
  const time = text === undefined ? Date.now() : parseInstant(/^[\d-]{10}$/.test(text) ? `${text}T00:00:00Z` : text);
  if (time === undefined) throw new UsageError('--at takes an instant such as 2030-01-31T12:00:00Z.');
  return time;
}

function legacyAlgorithmsOf(names: readonly string[] = []): LegacyAlgorithm[] {
  return names
    .flatMap((list) => list.split(','))
    .map((name) => {
      const algorithm = LEGACY_ALGORITHMS.find((candidate) => candidate === name);
      if (!algorithm) throw new UsageError(`--allow-legacy takes ${LEGACY_ALGORITHMS.join(', ')}.`);
      return algorithm;
    });
}

/** Returns the certificate policy inputs for path validation (RFC 5280), or undefined if no policy flag was given. */
function certificatePolicyOf({
  policy: policies,
  requireExplicitPolicy,
  inhibitPolicyMapping,
  inhibitAnyPolicy,
  anchor,
}: InspectFlags): PolicyInputs | undefined {
  if (!(policies ?? requireExplicitPolicy ?? inhibitPolicyMapping ?? inhibitAnyPolicy)) return undefined;
  if (policies?.some((text) => !OID.test(text))) throw new UsageError('--policy takes an OID such as 1.2.3.4.');
  if (!anchor) throw new UsageError('Policies are checked along a path, so they need --anchor.');
  return { policies, requireExplicitPolicy, inhibitPolicyMapping, inhibitAnyPolicy };
}

async function readAll<T>(files: readonly string[] = [], parse: (bytes: Buffer) => T[]): Promise<T[]> {
  return (await Promise.all(files.map(readBytes))).flatMap(parse);
}

/**
 * Asks for a key password and inspects the keystore again, if the report shows that a key needs its own password.
 * Otherwise it returns the report unchanged.
 */
async function retryWithKeyPassword(report: Report, input: Buffer, options: InputOptions): Promise<Report> {
  const { passwords } = options;
  const isNeeded =
    passwords.key === undefined &&
    process.stdin.isTTY &&
    report.warnings.some(({ code }) => code === 'KEY_PASSWORD_WRONG');
  return isNeeded
    ? inspectInput(input, 'keystore', { ...options, passwords: { ...passwords, key: await askHidden('Key password') } })
    : report;
}

async function buildReport(file: string, flags: InspectFlags): Promise<Report> {
  const now = instantOf(flags.at);
  const legacy = legacyAlgorithmsOf(flags.allowLegacy);
  const input = withoutBase64(await readInput(file));
  const kind = kindOf(input);
  const wrongOption = findInapplicableOption(flags, kind);
  // `wrongOption` is the pair [option name, kind of input that the option is for].
  if (wrongOption)
    throw new UsageError(`--${wrongOption[0]} is for ${wrongOption[1]} input, but this is ${kind} input.`);
  const certificatesIn = (files: string[] | undefined): Promise<Certificate[]> =>
    readAll(files, (bytes) => Certificate.parseFile(bytes));
  const options = {
    now,
    legacy,
    entry: flags.entry,
    policy: certificatePolicyOf(flags),
    signers: await certificatesIn(flags.signer),
    anchors: await certificatesIn(flags.anchor),
    crls: await readAll(flags.crl, (bytes) => Crl.parseFile(bytes)),
    endpoint:
      flags.endpoint === undefined
        ? undefined
        : endpointNamed((await loadOrFail(flags.config, { now })).deployment, flags.endpoint),
    passwords: {
      // No password is asked for unless the input is a keystore. A JCEKS keystore is refused in any case.
      keystore: kind !== 'keystore' || isJceks(input) ? '' : ((await keystorePassword()) ?? ''),
      key: process.env.SIGNET_KEY_PASSWORD,
    },
  };
  return retryWithKeyPassword(await inspectInput(input, kind, options), input, options);
}

/**
 * Converts a configuration error or a SignetError to a report, so that `--json` prints the same shape as on success.
 * Any other error, such as a UsageError, is thrown again.
 */
async function failureReport(thrown: unknown): Promise<Report> {
  return thrown instanceof ConfigErrorsFound
    ? { ...(await failedReport()), accepted: false, problems: thrown.findings.problems }
    : failedReport(signetErrorOrRethrow(thrown));
}

export async function inspect(file: string, flags: InspectFlags): Promise<void> {
  const report = await (flags.json ? buildReport(file, flags).catch(failureReport) : buildReport(file, flags));
  process.exitCode = report.problems.length > 0 ? 1 : 0;
  if (flags.json) printJson(report);
  else printReport(report);
}
