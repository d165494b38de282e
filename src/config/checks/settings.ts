import type { PeerSettings } from '../../federation/peers/settings.js';
import type { Template } from '../../federation/peers/template.js';
import { assertionSignatureRequirement } from '../../saml/inbound/signature-policy.js';
import { isBlocked, SIGNATURES } from '../../security/algorithms.js';
import { describeKey } from '../../security/x509/keys.js';
import { type Problem, problem } from '../../util/errors.js';
import type { EndpointPlan } from '../endpoint-plan.js';
import { loginSettingWarnings } from './login-settings.js';

interface SettingProblem {
  readonly property: keyof PeerSettings | 'keystore' | 'enableEcp';
  readonly problem: Problem;
  /** True for an error, and false for a warning. */
  readonly isError: boolean;
}

/**
 * Yields the errors and warnings about an endpoint's settings, or about those settings with a peer's overrides applied.
 * `templates` are the assertion templates that an IdP would use with these settings.
 */
export function* settingProblems(
  settings: PeerSettings,
  { declared, endpoint, keysUnknown }: EndpointPlan,
  templates: readonly Template[],
): Generator<SettingProblem> {
  const conflict = (property: SettingProblem['property'], detail: string, fix: string): SettingProblem => ({
    property,
    problem: problem('CONFIG_CONFLICT', detail, { fix }),
    isError: true,
  });
  const weakAlgorithmWarning = (property: keyof PeerSettings, detail: string): SettingProblem => ({
    property,
    problem: problem('ALGORITHM_WEAK', detail),
    isError: false,
  });
  const { signatureValidationPolicy: policy, signatureAlgorithm, allowLegacyAlgorithms } = settings;

  const signatureSettings =
    endpoint.role === 'sp'
      ? (['wantAssertionsSigned', 'wantResponsesSigned'] as const)
      : (['wantRequestMessagesSigned'] as const);
  const requiringSetting = signatureSettings.find((name) => settings[name]);
  if (policy === 'disabled' && requiringSetting) {
    yield conflict(
      'signatureValidationPolicy',
      `${requiringSetting} is true, but signatureValidationPolicy is "disabled".`,
      'Set signatureValidationPolicy to "required" or "optional".',
    );
  }
  if (declared.kind === 'SamlSPEndpoint' && assertionSignatureRequirement({ settings }) === 'none') {
    const allowsUnsignedLogins = declared.value.allowUnsignedLogins;
    const detail = `With signatureValidationPolicy "${policy}" and wantAssertionsSigned false, unsigned logins are accepted: anyone can log in as anyone.`;
    const note = allowsUnsignedLogins
      ? 'allowUnsignedLogins permits this.'
      : 'This loads only with allowUnsignedLogins.';
    yield {
      property: 'signatureValidationPolicy',
      problem: problem('UNSIGNED_LOGINS', `${detail} ${note}`),
      isError: !allowsUnsignedLogins,
    };
  }
  // A peer's override of signSamlAssertion takes precedence over the template's value.
  const unsignedTemplate = settings.signResponseMessages
    ? undefined
    : templates.find((template) => !(settings.signSamlAssertion ?? template.signSamlAssertion));
  if (unsignedTemplate) {
    yield conflict(
      'signResponseMessages',
      `With the template "${unsignedTemplate.key}", neither the Response nor the Assertion would be signed.`,
      'Set signResponseMessages or signSamlAssertion to true.',
    );
  }
  if (signatureAlgorithm === 'RSA_SHA1')
    yield weakAlgorithmWarning('signatureAlgorithm', 'RSA_SHA1 signs with SHA-1, for which collisions can be made.');
  if (settings.keyEncryptionAlgorithm === 'RSA1_5')
    yield weakAlgorithmWarning('keyEncryptionAlgorithm', 'RSA1_5 is open to padding-oracle attacks at the receiver.');
  if (settings.encryptionAlgorithm?.endsWith('CBC'))
    yield weakAlgorithmWarning(
      'encryptionAlgorithm',
      `${settings.encryptionAlgorithm} does not detect changes to the ciphertext, as GCM does.`,
    );
  if (allowLegacyAlgorithms.length > 0)
    yield weakAlgorithmWarning(
      'allowLegacyAlgorithms',
      `Weak algorithms are accepted from peers: ${allowLegacyAlgorithms.join(', ')}.`,
    );

  for (const property of ['signatureAlgorithm', 'keyEncryptionAlgorithm', 'encryptionAlgorithm'] as const) {
    const name = settings[property];
    if (name && isBlocked(name, settings.blockedAlgorithms))
      yield conflict(
        'blockedAlgorithms',
        `${property} is ${name}, which blockedAlgorithms lists.`,
        `Set ${property} to another algorithm.`,
      );
  }
  if (
    endpoint.role === 'sp' &&
    settings.responseBinding === 'Artifact' &&
    !endpoint.responseBindings.includes('Artifact')
  )
    yield conflict(
      'responseBinding',
      'responseBinding asks for the Artifact binding, but enableArtifact is off.',
      'Set enableArtifact to true.',
    );
  if (
    endpoint.role === 'idp' &&
    endpoint.responseBindings.includes('PAOS') &&
    endpoint.users.sources.length > 0 &&
    endpoint.users.passwordSources.length === 0
  )
    yield conflict(
      'enableEcp',
      'ECP needs a password login, but none of this IdP’s user sources checks passwords.',
      'Turn enableEcp off.',
    );
  for (const [property, warning] of endpoint.role === 'sp' ? loginSettingWarnings(settings, endpoint) : [])
    yield { property, problem: warning, isError: false };
  // If the keys failed to load, that error has been reported, and the checks below would only add misleading ones.
  if (keysUnknown) return;
  const key = endpoint.credentials.signing?.certificate.summary.key;
  if (!key && (endpoint.role === 'idp' || settings.signRequestMessages || settings.signResponseMessages)) {
    const alternativeFix =
      endpoint.role === 'sp' ? ', or set signRequestMessages and signResponseMessages to false' : '';
    yield conflict(
      'keystore',
      'The endpoint has to sign, but has no signing key.',
      `Set keystore with a signingKeyAlias${alternativeFix}.`,
    );
  }
  if (!key && endpoint.role === 'sp' && endpoint.responseBindings.includes('Artifact'))
    yield conflict(
      'keystore',
      'The endpoint has to sign to resolve an artifact, but has no signing key.',
      'Set keystore with a signingKeyAlias.',
    );
  if (key && SIGNATURES[signatureAlgorithm].key !== key.type) {
    yield {
      property: 'signatureAlgorithm',
      problem: problem('KEY_UNSUITABLE', `${signatureAlgorithm} cannot be used with an ${describeKey(key)} key.`),
      isError: true,
    };
  }
  if (endpoint.role === 'sp' && settings.enforceAssertionEncryption && endpoint.credentials.decryption.length === 0) {
    yield conflict(
      'enforceAssertionEncryption',
      'Assertions must be encrypted, but there is no key to decrypt them.',
      'Set keystore.decryptionKeyAlias.',
    );
  }
}
