import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import { COST, verificationCost, type WorkBudget } from '../../util/work-budget.js';
import { type PathSearcher, RevocationCheck, type RevocationInputs } from '../revocation/check.js';
import { type Certificate, describeCertificate } from '../x509/certificate.js';
import { checkPolicies, type PolicyInputs } from './policies.js';
import { checkRules, checkSignatures } from './rules.js';

export interface PathInputs extends RevocationInputs {
  readonly anchors: readonly Certificate[];
  readonly policy?: PolicyInputs;
  /** The request's work budget, which all of its path searches share. */
  readonly budget?: WorkBudget;
}

export interface ValidPath {
  /** The path, from the signer to the anchor. */
  readonly certificates: readonly Certificate[];
  /**
   * The path must be validated again after this time: the earliest expiry of a certificate, CRL or OCSP answer, or the
   * moment when a CRL with a future date takes effect.
   */
  readonly validUntil: number;
  /** The acceptable policies that are valid for the path. */
  readonly policies: readonly string[];
}

/**
 * The search is bounded, because ten certificates with one name can be ordered in millions of ways. A step is one
 * issuer tried or one signature verified.
 */
const MAX_STEPS = 200;
const BUDGET_LABEL = 'validating a certificate path';

/**
 * Ranks failures by how informative they are, with 2 as the best. Issuers are matched by name, so an invalid signature
 * may only mean that the wrong issuer was tried. A failure of any other check says more.
 */
const specificity = ({ code }: SignetError): number =>
  code === 'CERTIFICATE_PATH_NOT_FOUND' ? 0 : code === 'CERTIFICATE_SIGNATURE_INVALID' ? 1 : 2;

class PathSearch implements PathSearcher {
  private remainingSteps = MAX_STEPS;
  readonly revocation: RevocationCheck;

  constructor(private readonly inputs: PathInputs) {
    this.revocation = new RevocationCheck(inputs, this);
  }

  /** Validates the path of a CRL's signer, which needs no particular certificate policy. */
  requirePath(certificate: Certificate, allowedAnchors: readonly Certificate[]): void {
    this.find(certificate, allowedAnchors, {});
  }

  /** Returns the first candidate path that passes every check, or else throws the most informative failure. */
  find(leaf: Certificate, anchors: readonly Certificate[], policy: PolicyInputs): Omit<ValidPath, 'validUntil'> {
    const { crls, live, legacy, now, budget } = this.inputs;
    let failure: SignetError | undefined;
    for (const path of this.candidates([leaf], leaf, anchors)) {
      try {
        this.takeSteps(path.length - 1);
        for (const { summary } of path.slice(1)) budget?.spend(verificationCost(summary.key), BUDGET_LABEL);
        checkSignatures(path, legacy);
        // The cost is charged for each path, because the extensions are parsed again each time.
        for (const { der } of path) budget?.spend(der.length * COST.certificateByte, BUDGET_LABEL);
        checkRules(path, now, budget);
        const policies = checkPolicies(path, policy);
        if (crls.length > 0 || live) this.revocation.check(path);
        return { certificates: path, policies };
      } catch (thrown) {
        const error = this.pathFailureOrRethrow(thrown);
        if (!failure || specificity(error) > specificity(failure)) failure = error;
      }
    }
    throw failure ?? this.noPathError(leaf, anchors);
  }

  /**
   * Yields each way to extend a partial path, which ends with `top`, to an anchor. Issuers are matched by name only.
   */
  private *candidates(
    partialPath: Certificate[],
    top: Certificate,
    anchors: readonly Certificate[],
  ): Generator<Certificate[]> {
    const isNamedIssuer = (issuer: Certificate): boolean => issuer.details.subject.id === top.details.issuer.id;
    for (const anchor of anchors.filter(isNamedIssuer)) yield [...partialPath, anchor];
    for (const issuer of this.inputs.pool.filter(isNamedIssuer)) {
      if ([...partialPath, ...anchors].some((certificate) => certificate.equals(issuer))) continue;
      this.takeSteps(1);
      yield* this.candidates([...partialPath, issuer], issuer, anchors);
    }
  }

  takeSteps(steps: number): void {
    this.inputs.budget?.spend(steps * COST.certificate, BUDGET_LABEL);
    if ((this.remainingSteps -= steps) >= 0) return;
    throw new SignetError(
      'CERTIFICATE_PATH_TOO_COMPLEX',
      `No path was found within the limit of ${MAX_STEPS} search steps.`,
    );
  }

  pathFailureOrRethrow(thrown: unknown): SignetError {
    if (this.remainingSteps < 0 || this.inputs.budget?.isExhausted) throw thrown;
    return signetErrorOrRethrow(thrown);
  }

  private noPathError(leaf: Certificate, anchors: readonly Certificate[]): SignetError {
    // Follow the issuer names through the untrusted certificates in `inputs.pool`, so that the error can name the
    // issuer that is missing. The loop also visits the certificates that it appends.
    const reached = [leaf];
    for (const { details } of reached) {
      const issuer = this.inputs.pool.find(
        (candidate) => candidate.details.subject.id === details.issuer.id && !reached.includes(candidate),
      );
      if (issuer) reached.push(issuer);
    }
    const top = reached.at(-1) ?? leaf;
    const missingIssuerText = `${top.label} names the issuer "${top.details.issuer.text}"`;
    return new SignetError(
      'CERTIFICATE_PATH_NOT_FOUND',
      `${missingIssuerText}, which is not a trust anchor, and no further certificate leads to an anchor.`,
      {
        expected: anchors.map(({ summary }) => describeCertificate(summary)).join(', '),
        received: reached.map(({ summary }) => describeCertificate(summary)).join(', '),
      },
    );
  }
}

export function validatePath(signer: Certificate, inputs: PathInputs): ValidPath {
  const search = new PathSearch(inputs);
  const { certificates, policies } = search.find(signer, inputs.anchors, inputs.policy ?? {});
  if (!signer.details.allowsUsage('digitalSignature', 'nonRepudiation')) {
    throw new SignetError(
      'CERTIFICATE_KEY_USAGE',
      `${signer.label} is the signer, but its key usage lacks digitalSignature.`,
    );
  }
  // These are the last moments before the result could change, because a certificate, CRL or OCSP answer expires or a
  // CRL becomes valid.
  const validityBoundaries = [
    ...[...certificates, ...inputs.pool].map(({ summary }) => summary.notAfter),
    ...inputs.crls.flatMap(({ thisUpdate, nextUpdate }) => [thisUpdate - 1, nextUpdate ?? Infinity]),
    ...search.revocation.validityBoundaries,
  ];
  return { certificates, policies, validUntil: Math.min(...validityBoundaries.filter((time) => time >= inputs.now)) };
}
