import { expect, test } from 'vitest';
import { signet } from '../support/command.js';
import { bindingUri } from '../support/mock-peers.js';
import { NS } from '../support/xml.js';
import { corpus } from './corpus.js';

const { manifest, path, read } = corpus('metadata');
const BEFORE_ANY_EXPIRY = '2015-01-01T00:00:00Z';

async function inspect(args, input?) {
  const { json } = await signet(['inspect', ...args, '--at', BEFORE_ANY_EXPIRY, '--json'], { input });
  return { ...json(), codes: json().problems.map(({ code }) => code) };
}

const urls = (services, bindings) =>
  (services ?? [])
    .filter(({ binding }) => bindings.map(bindingUri).includes(binding))
    .map(({ binding, location }) => `${binding} ${location}`)
    .sort();

function expectedRole({ roles }, name) {
  const role = roles.find((candidate) => candidate.role === name && candidate.protocols.includes(NS.samlp));
  const login = role && (name === 'SPSSODescriptor' ? urls(role.acs, ['POST']) : urls(role.sso, ['Redirect', 'POST']));
  if (!role || (name === 'SPSSODescriptor' && login.length === 0)) return null;
  const fingerprints = (use) =>
    role.certs.filter((cert) => cert.sha256 && (cert.use ?? use) === use).map(({ sha256 }) => sha256);
  return {
    login,
    logout: urls(role.slo, ['Redirect', 'POST', 'SOAP']),
    signing: fingerprints('signing'),
    encryption: fingerprints('encryption'),
  };
}

function foundRole(role) {
  if (!role) return null;
  const list = (services) => services.map(({ binding, location }) => `${bindingUri(binding)} ${location}`).sort();
  const fingerprints = (use) => role.certificates.filter((cert) => cert.use === use).map(({ sha256 }) => sha256);
  expect([role.signingCertificates, role.encryptionCertificates]).toEqual([
    fingerprints('signing').length,
    fingerprints('encryption').length,
  ]);
  return {
    login: list(role.loginServices),
    logout: list(role.logoutServices),
    signing: fingerprints('signing'),
    encryption: fingerprints('encryption'),
  };
}

const UNUSABLE = {
  'openam.xml': [/namespace https:\/\/www.w3.org\/2000\/09\/xmldsig#/, /no usable signing certificate/],
  'pingfederate.xml': [/no SingleSignOnService/],
  'salesforce-google-sp.xml': [/KeyDescriptor is passed over/, /no AssertionConsumerService/],
};

test.each(manifest.files)(
  '$file loads with its endpoints and certificates, or says what is unusable',
  async ({ file, entities }) => {
    const report = await inspect([path(file)]);
    expect(report.entities.map(({ entityId, idp, sp }) => [entityId, foundRole(idp), foundRole(sp)])).toEqual(
      entities.map((entity) => [
        entity.entityID,
        expectedRole(entity, 'IDPSSODescriptor'),
        expectedRole(entity, 'SPSSODescriptor'),
      ]),
    );
    expect(report.codes).toEqual(file === 'openam.xml' ? ['METADATA_ENTITY_UNUSABLE'] : []);
    const warningText = report.warnings.map(({ message }) => message).join('\n');
    for (const pattern of UNUSABLE[file] ?? [/^$/]) expect(warningText).toMatch(pattern);
  },
);

test.each(manifest.files.filter(({ signature }) => signature?.xmlsec1Verifies))(
  'the signature of $file verifies, and fails once the file is altered',
  async ({ file, signature }) => {
    const signer = ['--signer', path(signature.certFile)];
    const needsSha1 = signature.signatureAlgorithm.endsWith('sha1');
    const options = needsSha1 ? [...signer, '--allow-legacy', 'SHA1'] : signer;
    expect((await inspect([path(file), ...options])).accepted).toBe(true);
    expect(
      (await inspect(['-', ...options], read(file).toString().replace('Location="', 'Location="x'))).codes,
    ).toEqual(['DIGEST_MISMATCH']);
    if (needsSha1) expect((await inspect([path(file), ...signer])).codes).toEqual(['ALGORITHM_LEGACY']);
  },
);
