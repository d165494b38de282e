import { Checks } from '../../util/checks.js';
import type { SignetError } from '../../util/errors.js';
import { capturesIn } from './captures.js';
import { type ChainOptions, inspectCertificates } from './certificates.js';
import { inspectKeystore, type Passwords } from './keystore.js';
import { inspectMessage, type MessageOptions } from './message.js';
import { inspectMetadata, type MetadataOptions } from './metadata.js';
import type { Report } from './report.js';
import { reportOn } from './reporting.js';

export interface InputOptions extends MessageOptions, MetadataOptions, ChainOptions {
  readonly passwords: Passwords;
}

/**
 * The kind of input that each option applies to. An option is refused with any other kind of input. It would have no
 * effect there, so the report could say "accepted" although the check that the user asked for never ran.
 */
const INPUT_KIND_BY_OPTION = {
  endpoint: 'message',
  signer: 'metadata',
  anchor: 'certificates',
  crl: 'certificates',
  policy: 'certificates',
} as const;

/** Returns the first option that does not apply to this kind of input, with the kind that it applies to. */
export const findInapplicableOption = (
  options: Partial<Record<keyof typeof INPUT_KIND_BY_OPTION, unknown>>,
  kind: Report['kind'],
): [string, string] | undefined =>
  Object.entries(INPUT_KIND_BY_OPTION).find(
    ([option, requiredKind]) =>
      options[option as keyof typeof INPUT_KIND_BY_OPTION] !== undefined && kind !== requiredKind,
  );

export function inspectInput(input: Buffer, kind: Report['kind'], options: InputOptions): Promise<Report> {
  if (kind === 'keystore') return inspectKeystore(input, options.passwords);
  if (kind === 'metadata') return inspectMetadata(input, options);
  return kind === 'certificates' ? inspectCertificates(input, options) : inspectMessage(capturesIn(input), options);
}

/**
 * Returns a report for input that could not be read at all. Without `failure`, the report has no problems and counts as
 * accepted, so the caller must then set `problems` and `accepted` itself.
 */
export function failedReport(failure?: SignetError): Promise<Report> {
  const checks = new Checks();
  if (failure) checks.fail('Input', failure);
  return reportOn('unknown', checks, {}, () => undefined);
}
