import type { AnyEndpoint } from '../config/model.js';
import { Crl } from '../security/revocation/crl.js';
import { Certificate } from '../security/x509/certificate.js';
import { SignetError, signetErrorOrRethrow, withErrorCode } from '../util/errors.js';
import { kindOf, withoutBase64 } from './inspect/detect-kind.js';
import { failedReport, findInapplicableOption, inspectInput } from './inspect/input.js';
import type { Report } from './inspect/report.js';
import type { InspectOptions } from './types.js';

/**
 * Implements the public `inspect` function, which reports on a SAML message, metadata, certificates or a keystore.
 * Invalid input gives a failed report, and does not reject the promise.
 */
export async function inspectValue(
  input: string | Uint8Array,
  options: InspectOptions,
  endpoint?: AnyEndpoint,
): Promise<Report> {
  try {
    const bytes = withoutBase64(
      withErrorCode('INPUT_UNRECOGNISED', 'The input is neither text nor bytes', () => Buffer.from(input)),
    );
    const kind = kindOf(bytes);
    const inapplicableOption = findInapplicableOption(
      { endpoint, signer: options.signers, anchor: options.anchors, crl: options.crls },
      kind,
    );
    // `inapplicableOption[1]` is the kind of input that the option applies to.
    if (inapplicableOption)
      throw new SignetError(
        'INPUT_UNRECOGNISED',
        `This is ${kind} input, but the options are for ${inapplicableOption[1]} input.`,
      );
    // An invalid date is refused, because every comparison with NaN is false and the time checks would all pass.
    const now = options.at?.getTime() ?? Date.now();
    if (Number.isNaN(now))
      throw new SignetError('INPUT_UNRECOGNISED', 'at is not a valid Date.', {
        fix: 'Give a valid Date, or leave the option out.',
      });
    const certificatesIn = (files: InspectOptions['signers'] = []): Certificate[] =>
      files.flatMap((file) => Certificate.parseFile(Buffer.from(file)));
    return await inspectInput(bytes, kind, {
      endpoint,
      entry: options.entry,
      now,
      // The library has no option to allow legacy (weak) algorithms for metadata or certificates.
      legacy: [],
      signers: certificatesIn(options.signers),
      anchors: certificatesIn(options.anchors),
      crls: (options.crls ?? []).flatMap((file) => Crl.parseFile(Buffer.from(file))),
      passwords: { keystore: options.password ?? '' },
    });
  } catch (thrown) {
    return failedReport(signetErrorOrRethrow(thrown));
  }
}
