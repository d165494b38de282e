import { loadMetadata } from '../../federation/metadata/load.js';
import type { MetadataDocument, RoleMetadata } from '../../federation/metadata/model.js';
import { requireUsable } from '../../federation/metadata/validity.js';
import { FIX_FOR_MISSING_CERTIFICATE } from '../../security/cert-path/trust-engine.js';
import type { Certificate } from '../../security/x509/certificate.js';
import type { LegacyAlgorithm } from '../../security/x509/keys.js';
import { Checks } from '../../util/checks.js';
import { problem, SignetError } from '../../util/errors.js';
import { DEFAULT_LIMITS } from '../../util/limits.js';
import { formatInstant } from '../../util/text.js';
import type { Report } from './report.js';
import { certificateView, reportOn } from './reporting.js';

export interface MetadataOptions {
  /** The metadata must be signed by one of these certificates. If the list is empty, the signature is not checked. */
  readonly signers: readonly Certificate[];
  /** The weak algorithms that are accepted, although they are refused by default. */
  readonly legacy: readonly LegacyAlgorithm[];
  readonly now: number;
}

function roleView(role: RoleMetadata | undefined): object | null {
  if (!role) return null;
  const { signingCertificates, encryptionKeys, ssoServices, logoutServices, validUntil } = role;
  return {
    signingCertificates: signingCertificates.length,
    encryptionCertificates: encryptionKeys.length,
    validUntil: validUntil === undefined ? undefined : formatInstant(validUntil),
    loginServices: ssoServices,
    logoutServices,
    certificates: [
      ...signingCertificates.map((certificate) => ({ use: 'signing', ...certificateView(certificate) })),
      ...encryptionKeys.map(({ certificate }) => ({ use: 'encryption', ...certificateView(certificate) })),
    ],
  };
}

/**
 * Throws if the document's only roles are IdPs without a signing certificate. Such metadata loads, but no user can log
 * in with it. A document without any role passes here, because `requireUsable` reports that case.
 */
function checkSomeoneCanLogIn({ entities, warnings }: MetadataDocument): void {
  if (
    entities.every(({ idp, sp }) => !idp && !sp) ||
    entities.some(({ idp, sp }) => sp ?? idp?.signingCertificates.length)
  )
    return;
  throw new SignetError('METADATA_ENTITY_UNUSABLE', warnings.map(({ message }) => message).join(' '), {
    fix: FIX_FOR_MISSING_CERTIFICATE,
  });
}

export function inspectMetadata(input: Buffer, { signers, legacy, now }: MetadataOptions): Promise<Report> {
  const checks = new Checks();
  const fields = { entities: [] as object[] };
  return reportOn('metadata', checks, fields, async () => {
    const options = { signers: signers.map(({ summary }) => summary.base64), legacy, limits: DEFAULT_LIMITS };
    const document = await checks.runAsync(
      signers.length > 0 ? 'Structure and signature' : 'Structure',
      loadMetadata(input, options),
      ({ signature }) => signature,
    );
    if (signers.length === 0) checks.skip('Signature', 'unverified, because no --signer was given');
    fields.entities = document.entities.map(({ entityId, idp, sp }) => ({
      entityId,
      idp: roleView(idp),
      sp: roleView(sp),
    }));
    for (const warning of document.warnings) checks.warnings.push(warning);
    for (const { entityId, idp, sp } of document.entities) {
      const expiry = Math.min(idp?.validUntil ?? Infinity, sp?.validUntil ?? Infinity);
      // An expired entity in an aggregate is only a warning, because the other entities remain usable. `requireUsable`
      // below checks the expiry of the whole document.
      if (document.isAggregate && now >= expiry)
        checks.warnings.push(problem('METADATA_EXPIRED', `${entityId} expired at ${formatInstant(expiry)}.`));
    }
    checks.all({
      'Validity and roles': () => requireUsable(document, now),
      'Signing certificates': () => checkSomeoneCanLogIn(document),
    });
  });
}
