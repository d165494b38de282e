import { describe, expect, test } from 'vitest';
import { inspectCertificates } from '../../src/library/inspect/certificates.js';
import { Certificate } from '../../src/security/x509/certificate.js';
import { Crl } from '../../src/security/revocation/crl.js';
import { signet } from '../support/command.js';
import { corpus } from './corpus.js';

const { manifest, read, path } = corpus('pkits');
const pem = (der) => `-----BEGIN CERTIFICATE-----\n${der.toString('base64')}\n-----END CERTIFICATE-----\n`;

/** The PEM chain: the signer first, then the other certificates deliberately in reverse order. */
const chainOf = ({ chain: [signer, ...issuers], otherCerts }, from = read) =>
  [signer, ...[...issuers, ...otherCerts].reverse()].map((name) => pem(from(name))).join('');

const RULE_OF_SECTION = {
  '4.1': /SIGNATURE_INVALID/,
  '4.2': /EXPIRED|NOT_YET_VALID/,
  '4.3': /PATH_NOT_FOUND/,
  '4.4': /REVOKED|CRL_UNAVAILABLE/,
  '4.5': /REVOKED|NOT_CA/,
  '4.6': /NOT_CA|PATH_LENGTH/,
  '4.7': /KEY_USAGE|CRL_UNAVAILABLE/,
  '4.13': /NAME_CONSTRAINT/,
  '4.16': /EXTENSION_UNKNOWN/,
};

describe.each([
  ['with CRLs', 'expected'],
  ['without CRLs', 'expectedWithoutRevocation'],
])('PKITS %s', (_, expectedField) => {
  test.each(manifest.tests)('$id $name', async (item) => {
    const { accepted, problems } = await inspectCertificates(Buffer.from(chainOf(item)), {
      anchors: Certificate.parseFile(read(item.anchor)),
      crls: expectedField === 'expected' ? item.crls.flatMap((name) => Crl.parseFile(read(name))) : [],
      legacy: [],
      now: Date.parse(manifest.validationTime),
    });
    if (item.name.includes('DSA')) {
      expect(problems).toMatchObject([{ code: 'ALGORITHM_UNSUPPORTED', message: expect.stringContaining('DSA') }]);
    } else if (item[expectedField] === 'valid') {
      expect({ accepted, problems }).toEqual({ accepted: true, problems: [] });
    } else {
      const code = expect.stringMatching(RULE_OF_SECTION[item.id.replace(/\.\d+$/, '')]);
      expect(problems).toMatchObject([{ code, message: expect.stringMatching(/^Certificate "/) }]);
    }
  });
});

test.each([
  ['4.4.19', 0, []],
  ['4.4.3', 1, ['CERTIFICATE_REVOKED']],
])('signet inspect gives the same verdict on %s', async (id, exitStatus, codes) => {
  const item = manifest.tests.find((candidate) => candidate.id === id);
  const crls = item.crls.flatMap((name) => ['--crl', path(name)]);
  const { status, json } = await signet(
    ['inspect', '-', '--anchor', path(item.anchor), ...crls, '--at', manifest.validationTime, '--json'],
    { input: chainOf(item) },
  );
  expect([status, json().problems.map(({ code }) => code)]).toEqual([exitStatus, codes]);
});

describe('PKITS on policies, distribution points and delta CRLs', () => {
  const pkitsMore = corpus('pkits-more');
  const chain = (item) => chainOf({ ...item, chain: [item.signer] }, pkitsMore.read);
  const codeOf = ({ id }) => (/^4\.1[45]\./.test(id) ? /REVOKED|CRL_UNAVAILABLE/ : /POLICY_UNMET/);

  test('has 87 cases', () => expect(pkitsMore.manifest.tests).toHaveLength(87));

  test.each(pkitsMore.manifest.tests)('$id $name', async (item) => {
    const { problems } = await inspectCertificates(Buffer.from(chain(item)), {
      anchors: Certificate.parseFile(pkitsMore.read(item.anchor)),
      crls: item.crls.flatMap((name) => Crl.parseFile(pkitsMore.read(name))),
      policy: item,
      legacy: [],
      now: Date.parse(pkitsMore.manifest.validationTime),
    });
    const expectedProblem = {
      code: expect.stringMatching(codeOf(item)),
      message: expect.stringMatching(/^Certificate "/),
    };
    expect(problems).toMatchObject(item.expected === 'valid' ? [] : [expectedProblem]);
  });

  test.each(pkitsMore.manifest.tests.filter(({ id }) => ['4.8.1', '4.10.1', '4.14.30', '4.15.5'].includes(id)))(
    'signet inspect gives the same verdict on $name',
    async (item) => {
      const flags = [
        ...item.crls.flatMap((name) => ['--crl', pkitsMore.path(name)]),
        ...(item.policies ?? []).flatMap((policy) => ['--policy', policy]),
        ...(item.requireExplicitPolicy ? ['--require-explicit-policy'] : []),
        ...(item.inhibitPolicyMapping ? ['--inhibit-policy-mapping'] : []),
      ];
      const { status } = await signet(
        ['inspect', '-', '--anchor', pkitsMore.path(item.anchor), ...flags, '--at', pkitsMore.manifest.validationTime],
        { input: chain(item) },
      );
      expect(status).toBe(item.expected === 'valid' ? 0 : 1);
    },
  );
});
