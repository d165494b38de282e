import type { KeyObject } from 'node:crypto';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import { COST, type WorkBudget } from '../../util/work-budget.js';
import { rejectIfRevoked } from '../revocation/check.js';
import type { Crl } from '../revocation/crl.js';
import type { LiveStatus } from '../revocation/live-status.js';
import { Certificate, describeCertificate } from '../x509/certificate.js';
import { isSupportedKey, type LegacyAlgorithm, requireAcceptableKey } from '../x509/keys.js';
import { type DistinguishedName, sameNameEitherOrder } from '../x509/names.js';
import { checkPolicies, type PolicyInputs } from './policies.js';
import { checkDates } from './rules.js';
import { validatePath } from './validate-path.js';

export interface TrustPolicy {
  /**
   * The certificates that the peer's metadata lists. Only these "listed" certificates are trusted, as signers or as
   * CAs.
   */
  readonly certificates: readonly Certificate[];
  /** If false, only the keys in `certificates` are trusted, and their dates, issuers and revocation are ignored. */
  readonly validatePaths: boolean;
  /**
   * If this list is not empty, a signer that is not listed itself, but has a path to a listed CA, must have one of
   * these subjects.
   */
  readonly signerSubjects: readonly DistinguishedName[];
  readonly crls: readonly Crl[];
  /** The source of fetched CRLs and OCSP answers, if the peer has live revocation checking. */
  readonly live?: LiveStatus;
  /** The requirements on X.509 certificate policies. */
  readonly policy?: PolicyInputs;
  /** The weak algorithms, such as SHA-1, that the admin has allowed for the peer. */
  readonly legacy: readonly LegacyAlgorithm[];
  /** The algorithms that the peer's signatures may not use. */
  readonly blocked?: readonly string[];
}

export interface TrustedSigner {
  readonly certificate: Certificate;
  /** The path from the signer to the anchor. It has one element if the signer's certificate is trusted directly. */
  readonly path: readonly Certificate[];
  /**
   * Why the signer is trusted. A 'pinned key' is listed in the metadata of a peer that has no path validation. With
   * path validation, a listed certificate is 'self-signed', or 'pre-trusted' if it is accepted without a path to its
   * issuer. 'certificate path' means that a path to a listed CA was validated.
   */
  readonly basis: 'pinned key' | 'self-signed' | 'pre-trusted' | 'certificate path';
  /** The acceptable policies that are valid for the path, if a path was validated. */
  readonly policies?: readonly string[];
}

interface CachedDecision extends TrustedSigner {
  readonly validFrom: number;
  readonly validUntil: number;
  /** The `LiveStatus` version that this decision was based on. */
  readonly version?: number;
}

const MAX_CACHED_DECISIONS = 8;

export const FIX_FOR_MISSING_CERTIFICATE =
  'Get its signing certificate from the peer, and name that file in certificateFiles.';

/** Decides which keys may sign for one peer. Each configuration load creates a new instance, with an empty cache. */
export class TrustEngine {
  /**
   * The results of successful path validations. The cache key is a listed signer's fingerprint, or else the
   * certificates that KeyInfo presented.
   */
  private readonly decisions = new Map<string, CachedDecision>();

  constructor(readonly rules: TrustPolicy) {}

  /**
   * Finds the trusted key that made a signature, or throws an error that says why there is none. `presented` has the
   * base64 certificates from KeyInfo, and is undefined for a binding that cannot carry any. `verifies` tests whether a
   * public key verifies the signature.
   */
  findTrustedSigner(
    verifies: (key: KeyObject) => boolean,
    presented: readonly string[] | undefined,
    now: number,
    budget?: WorkBudget,
  ): TrustedSigner {
    // Without path validation, or without presented certificates, there is no cache key and this lookup is skipped.
    const cacheKey = this.rules.validatePaths ? presented?.join() : undefined;
    const cached = cacheKey ? this.decisions.get(cacheKey) : undefined;
    if (this.isStillValid(cached, now) && verifies(cached.certificate.publicKey)) return cached;

    const isSigningCertificate = ({ summary, publicKey }: Certificate): boolean =>
      isSupportedKey(summary.key) && verifies(publicKey);
    const listedSigners = this.rules.certificates.filter(isSigningCertificate);
    if (listedSigners.length > 0)
      return firstAccepted(listedSigners, (certificate) => this.acceptListed(certificate, now, budget));

    budget?.spend((presented?.length ?? 0) * COST.certificate, 'reading certificates');
    const presentedCertificates = (presented ?? []).map((base64) => Certificate.parse(base64));
    const signers = presentedCertificates.filter(isSigningCertificate);
    if (signers.length === 0) throw this.noSignerError(presented && presentedCertificates);
    const decision = firstAccepted(signers, (signer) =>
      this.acceptBelowAnchor(signer, presentedCertificates, now, budget),
    );
    // The cache key is copied, because a V8 slice of the message would keep the whole message in memory.
    return cacheKey ? this.cache(Buffer.from(cacheKey).toString(), decision) : decision;
  }

  /** Makes the same decision as `findTrustedSigner` for a certificate that is already known to be the signer's. */
  accept(signer: Certificate, pool: readonly Certificate[], now: number): TrustedSigner {
    const listed = this.rules.certificates.filter(
      ({ summary }) => summary.keyFingerprint === signer.summary.keyFingerprint,
    );
    if (listed.length > 0) return firstAccepted(listed, (certificate) => this.acceptListed(certificate, now));
    return this.acceptBelowAnchor(signer, pool, now);
  }

  private isStillValid(decision: CachedDecision | undefined, now: number): decision is CachedDecision {
    return (
      decision !== undefined &&
      now >= decision.validFrom &&
      now <= decision.validUntil &&
      decision.version === this.rules.live?.version
    );
  }

  private cache(key: string, decision: CachedDecision): CachedDecision {
    if (this.decisions.size >= MAX_CACHED_DECISIONS) this.decisions.clear();
    this.decisions.set(key, decision);
    return decision;
  }

  /** Decides whether to trust a signer whose certificate is listed in the peer's metadata, and throws if not. */
  private acceptListed(certificate: Certificate, now: number, budget?: WorkBudget): TrustedSigner {
    const { certificates, legacy, validatePaths, crls, live, policy } = this.rules;
    requireAcceptableKey(certificate.summary.key, legacy, certificate.label);
    const path = [certificate];
    if (!validatePaths) return { certificate, path, basis: 'pinned key' };
    // Live revocation and certificate policies depend on the issuer, so if either is configured and the signer's CA is
    // listed too, the path to that CA is validated even though the signer itself is listed.
    for (const listedCertificate of live || policy ? certificates : path)
      listedCertificate.parseDetailsWithinBudget(budget);
    const issuers = live || policy ? certificates.filter((issuer) => mayHaveIssued(issuer, certificate)) : [];
    if (issuers.length > 0) {
      const cached = this.decisions.get(certificate.summary.fingerprint);
      return this.isStillValid(cached, now)
        ? cached
        : this.cache(certificate.summary.fingerprint, this.validate(certificate, issuers, [], now, live, budget));
    }
    rejectIfRevoked(certificate, crls, now);
    // `checkPolicies` takes a path from the signer to the anchor, and ignores the anchor's own policies. A path with
    // one certificate would therefore check nothing, so the certificate is passed as both signer and anchor.
    if (policy) checkPolicies([certificate, certificate], policy);
    if (certificate.isSelfSigned) {
      checkDates(certificate, now);
      return { certificate, path, basis: 'self-signed' };
    }
    // The certificate names itself as issuer, but `isSelfSigned`, which verifies its signature, was false.
    if (certificate.claimsToBeSelfSigned)
      throw new SignetError(
        'CERTIFICATE_SIGNATURE_INVALID',
        `${certificate.label} is self-signed, but its own key does not verify it.`,
      );
    if (!live) return { certificate, path, basis: 'pre-trusted' };
    throw new SignetError(
      live.method === 'ocsp' ? 'OCSP_UNAVAILABLE' : 'CRL_UNAVAILABLE',
      `${certificate.label} is listed without its CA, so its revocation status cannot be verified.`,
      { fix: 'List the CA too, in a file of its own in certificateFiles, and set signerSubjects.' },
    );
  }

  private validate(
    certificate: Certificate,
    anchors: readonly Certificate[],
    pool: readonly Certificate[],
    now: number,
    live: LiveStatus | undefined,
    budget: WorkBudget | undefined,
  ): CachedDecision {
    const { crls, legacy, policy } = this.rules;
    const {
      certificates: path,
      validUntil,
      policies,
    } = validatePath(certificate, { anchors, pool, crls, live, policy, legacy, now, budget });
    return {
      certificate,
      path,
      policies,
      basis: 'certificate path',
      validFrom: now,
      validUntil,
      version: live?.version,
    };
  }

  /**
   * Decides whether to trust a signer that the metadata does not list, and throws if not. The signer needs a valid path
   * to a listed CA. `pool` has the untrusted certificates from which that path may be built.
   */
  private acceptBelowAnchor(
    certificate: Certificate,
    pool: readonly Certificate[],
    now: number,
    budget?: WorkBudget,
  ): CachedDecision {
    const { certificates: anchors, validatePaths, signerSubjects, legacy, live } = this.rules;
    const hasAnchor = validatePaths && anchors.some(({ summary }) => summary.isCa);
    for (const candidate of hasAnchor ? [...pool, ...anchors] : []) candidate.parseDetailsWithinBudget(budget);
    if (!hasAnchor || certificate.isSelfSigned) {
      throw new SignetError(
        'SIGNER_UNTRUSTED',
        `${certificate.label} made the signature, but it is not among the trusted certificates.`,
        {
          expected: this.describeTrusted(),
          received: describeCertificate(certificate.summary),
          fix: this.missingCertificateFix,
        },
      );
    }
    const { subject } = certificate.details;
    const isSubjectAllowed =
      signerSubjects.length === 0 || signerSubjects.some((allowed) => sameNameEitherOrder(allowed, subject));
    // Revocation data is fetched only for allowed subjects, so that the CA's other customers cannot make Signet fetch
    // URLs. The path is still validated for another subject, so that the error can say whether only the subject is
    // wrong.
    const decision = this.validate(certificate, anchors, pool, now, isSubjectAllowed ? live : undefined, budget);
    requireAcceptableKey(certificate.summary.key, legacy, certificate.label);
    if (isSubjectAllowed) return decision;
    throw new SignetError(
      'SIGNER_SUBJECT_MISMATCH',
      `${certificate.label} has a valid path, but is not in signerSubjects.`,
      {
        expected: signerSubjects.map(({ text }) => text).join(' or '),
        received: subject.text,
      },
    );
  }

  /** Explains why no key verified the signature. `pool` is undefined if the binding cannot carry certificates. */
  private noSignerError(pool: readonly Certificate[] | undefined): SignetError {
    const { certificates, validatePaths } = this.rules;
    const details = {
      expected: this.describeTrusted(),
      received:
        pool?.map(({ summary }) => describeCertificate(summary)).join(', ') || 'no certificate came with the signature',
      fix: this.missingCertificateFix,
    };
    // Without path validation, a self-issued certificate counts as a signer even if it sets cA, because many signing
    // certificates do.
    const onlyCas =
      certificates.length > 0 &&
      certificates.every(({ summary }) => summary.isCa && (validatePaths || !summary.isSelfIssued));
    if (pool || !onlyCas)
      return new SignetError('SIGNATURE_INVALID', 'No trusted key verifies the signature.', details);
    const why =
      'the metadata holds only a CA, and the Redirect binding does not carry the signer’s certificate, so no path to that CA can be built';
    return new SignetError('REDIRECT_NEEDS_CERTIFICATE', `No trusted key verifies the signature: ${why}.`, details);
  }

  private get missingCertificateFix(): string | undefined {
    return this.rules.certificates.length === 0 ? FIX_FOR_MISSING_CERTIFICATE : undefined;
  }

  private describeTrusted(): string {
    return (
      this.rules.certificates.map(({ summary }) => describeCertificate(summary)).join(', ') ||
      'the metadata has no signing certificate'
    );
  }
}

/**
 * Returns the result for the first certificate that `accept` does not reject, or else throws the first error. Each
 * certificate is tried, because one key may have several, such as an expired certificate and its renewal.
 */
function firstAccepted<T>(certificates: readonly Certificate[], accept: (certificate: Certificate) => T): T {
  let failure: SignetError | undefined;
  for (const certificate of certificates) {
    try {
      return accept(certificate);
    } catch (thrown) {
      const error = signetErrorOrRethrow(thrown);
      if (error.code === 'CERTIFICATE_PATH_TOO_COMPLEX' || error.code === 'LIMIT_EXCEEDED') throw error;
      failure ??= error;
    }
  }
  throw failure ?? new SignetError('SIGNER_UNTRUSTED');
}

const mayHaveIssued = (issuer: Certificate, certificate: Certificate): boolean =>
  issuer !== certificate &&
  issuer.summary.isCa &&
  !certificate.isSelfSigned &&
  issuer.details.subject.id === certificate.details.issuer.id;
