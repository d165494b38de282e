import { expect, test } from 'vitest';
import { checkPolicies } from '../../../src/security/cert-path/policies.js';
import { mappings, policies } from '../../support/certificate-authority.js';
import { signet } from '../../support/command.js';
import { Folder } from '../../support/files.js';
import { caExtensions, issue, issueCa, pems } from '../../support/keys.js';
import { signerBelow, siteTrusting } from '../../support/revocation.js';

const HIGH = '1.2.3.1';
const LOW = '1.2.3.2';
const MAPPED = '1.2.4.1';
const ANY = '2.5.29.32.0';
const root = issueCa('root');
const caWith = (issuer, ...extensions) => issueCa('ca', { issuer, extensions: [...caExtensions(), ...extensions] });

test('certificatePolicies accepts a signer only if one of the policies is valid for its whole path', async () => {
  const site = await (await siteTrusting([root], { certificatePolicies: [HIGH] })).spawn();
  const cases = [
    ['in', [policies(HIGH, LOW)], [policies(HIGH)]],
    ['in', [policies(ANY)], [policies(HIGH)]],
    ['in', [policies(HIGH), mappings([HIGH, MAPPED])], [policies(MAPPED)]],
    ['CERTIFICATE_POLICY_UNMET', [policies(HIGH, LOW)], [policies(LOW)]],
    ['CERTIFICATE_POLICY_UNMET', [policies(LOW)], [policies(HIGH)]],
    ['CERTIFICATE_POLICY_UNMET', [policies(LOW), mappings([LOW, HIGH])], [policies(HIGH)]],
    ['CERTIFICATE_POLICY_UNMET', [policies(HIGH)], []],
  ];
  for (const [outcome, caPolicyExtensions, signerPolicyExtensions] of cases)
    expect(await site.logIn(signerBelow(caWith(root, ...caPolicyExtensions), signerPolicyExtensions))).toBe(outcome);
  expect(site.lastRefusal).toMatchObject({
    msg: expect.stringMatching(/"CN=signer".* has no certificatePolicies/),
    expected: HIGH,
  });
});

test.each([
  ['with its CA', [root]],
  ['alone', []],
])('a signer that the metadata lists %s must also have the required policy', async (_, more) => {
  for (const [policy, outcome] of [
    [HIGH, 'in'],
    [LOW, 'CERTIFICATE_POLICY_UNMET'],
  ]) {
    const signer = signerBelow(root, [policies(policy)]);
    const site = await (await siteTrusting([signer, ...more], { certificatePolicies: [HIGH] })).start();
    expect(await site.logIn(signer)).toBe(outcome);
  }
});

test('policy processing completes for a path whose policy tree would have 10^24 nodes', () => {
  const all = Array.from({ length: 16 }, (_, at) => `1.2.5.${at}`);
  const allToAllMappings = mappings(...all.flatMap((from) => all.map((to) => [from, to])));
  const ca = caWith(root, policies(...all), allToAllMappings);
  const signer = issue('signer', { issuer: ca, extensions: [policies(all[3])] });
  const path = [signer, ...Array(20).fill(ca), root].map(({ certificate }) => certificate);
  expect(checkPolicies(path, { policies: [all[7], HIGH], requireExplicitPolicy: true })).toEqual([all[7]]);
});

test('a certificate with more than 256 policies is refused', () => {
  const signer = issue('signer', {
    issuer: root,
    extensions: [policies(...Array.from({ length: 257 }, (_, at) => `1.2.${at}`))],
  });
  expect(() => checkPolicies([signer.certificate, root.certificate], {})).toThrow('more than 256');
});

test('signet inspect reports the valid policies, and accepts the policy inputs of RFC 5280', async () => {
  const ca = caWith(root, policies(ANY));
  const folder = new Folder({ 'root.pem': pems(root), 'chain.pem': pems(signerBelow(ca, [policies(HIGH)]), ca) });
  const inspect = (...flags) =>
    signet(['inspect', folder.path('chain.pem'), '--anchor', folder.path('root.pem'), '--json', ...flags]);
  expect((await inspect()).json()).toMatchObject({ accepted: true, policies: [HIGH] });
  expect((await inspect('--policy', LOW)).json()).toMatchObject({
    accepted: true,
    warnings: [{ code: 'CERTIFICATE_POLICY_UNMET' }],
  });
  expect((await inspect('--require-explicit-policy', '--inhibit-any-policy')).json().problems).toMatchObject([
    { message: expect.stringMatching(/"CN=ca".* has anyPolicy, which the settings inhibited/) },
  ]);
  expect((await inspect('--policy', 'high')).status).toBe(2);
});
