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
 * The kind of input that each option applies to. With another kind the option is refused, because it would have no
 * effect, and "accepted" would then be misleading.
 */
const ONLY_FOR = {
  endpoint: 'message',
  signer: 'metadata',
  anchor: 'certificates',
  crl: 'certificates',
  policy: 'certificates',
} as const;

/** Returns the first option that does not apply to this kind of input, with the kind that it applies to. */
export const findInapplicableOption = (
  options: Partial<Record<keyof typeof ONLY_FOR, unknown>>,
  kind: Report['kind'],
): [string, string] | undefined =>
  Object.entries(ONLY_FOR).find(
    ([option, requiredKind]) => options[option as keyof typeof ONLY_FOR] !== undefined && kind !== requiredKind,
  );

export function inspectInput(input: Buffer, kind: Report['kind'], options: InputOptions): Promise<Report> {
  if (kind === 'keystore') return inspectKeystore(input, options.passwords);
  if (kind === 'metadata') return inspectMetadata(input, options);
  return kind === 'certificates' ? inspectCertificates(input, options) : inspectMessage(capturesIn(input), options);
}

/** Returns a report in the usual shape for input that could not be read at all. */
export function failedReport(failure?: SignetError): Promise<Report> {
  const checks = new Checks();
  if (failure) checks.fail('Input', failure);
  return reportOn('unknown', checks, {}, () => undefined);
}
