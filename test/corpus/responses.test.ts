import { expect, test } from 'vitest';
import { Certificate } from '../../src/security/x509/certificate.js';
import { signet } from '../support/command.js';
import { MockIdp } from '../support/mock-peers.js';
import { filePeer, Site } from '../support/site.js';
import { corpus } from './corpus.js';

const { manifest, read, path } = corpus('responses');

/** Runs signet inspect on a captured Response, with an SP configured like the one that originally received it. */
async function inspect(item, settings = {}) {
  const [certificate] = Certificate.parseFile(read(item.certFile));
  const idp = new MockIdp('vendor', { entityId: item.issuer, signing: { certificate } });
  const keys = manifest.keys[item.decryptionKeyFile];
  const sp = {
    type: 'SamlSPEndpoint',
    key: 'sp',
    entityId: item.audiences?.[0],
    assertionConsumerServiceUrl: item.destination ?? item.recipient,
    peerSamlMetadataIds: ['vendor'],
    keystore: keys && { keystoreId: 'corpus', keystorePassword: keys.password, decryptionKeyAlias: keys.alias },
    signRequestMessages: false,
    signResponseMessages: false,
    wantAssertionsSigned: item.signedElements.includes('Assertion'),
    allowLegacyAlgorithms: ['SHA1', 'RSA1_5', 'RSA_1024'],
    maxMessageAgeSeconds: 1e9,
    ...settings,
  };
  const keystores = keys ? [{ type: 'Keystore', key: 'corpus', file: path(item.decryptionKeyFile) }] : [];
  const { folder } = await Site.create([sp, filePeer('vendor'), ...keystores], { files: idp.files() });
  const { status, json } = await signet([
    'inspect',
    path(item.file),
    '--config',
    folder.root,
    '--endpoint',
    'sp',
    '--at',
    item.validAt,
    '--json',
  ]);
  return { status, ...json(), codes: json().problems.map(({ code }) => code) };
}

const ACCEPTED_WITH = {
  accepted: () => [{}],
  'accepted with userIdAttribute set': ({ attributes }) => [
    { userIdAttribute: Object.keys(attributes)[0] },
    'USER_ID_MISSING',
  ],
  'accepted with requireAuthnStatement false': () => [{ requireAuthnStatement: false }, 'AUTHN_STATEMENT_MISSING'],
};

test.each(manifest.files.filter(({ expected }) => expected.startsWith('accepted')))(
  '$file is $expected',
  async (item) => {
    const [settings, codeWithout] = ACCEPTED_WITH[item.expected](item);
    const { status, accepted, issuer, nameId, attributes, codes } = await inspect(item, settings);
    expect({ status, accepted, codes, issuer, nameId, attributes }).toEqual({
      status: 0,
      accepted: true,
      codes: [],
      issuer: item.issuer,
      nameId: item.nameId,
      attributes: item.attributes ?? {},
    });
    if (codeWithout) expect((await inspect(item)).codes).toEqual([codeWithout]);
  },
);

const REFUSED_WITH = {
  'refused: the status is a failure': { codes: ['STATUS_NOT_SUCCESS'], passes: 'Response signature' },
  'refused: Recipient is not the Destination; the NameID does decrypt': {
    codes: ['RECIPIENT_MISMATCH'],
    passes: 'Decrypt EncryptedID',
  },
};

test.each(manifest.files.filter(({ expected }) => !expected.startsWith('accepted')))(
  '$file is $expected',
  async (item) => {
    const { codes, passes: passedCheck } = REFUSED_WITH[item.expected];
    const report = await inspect(item);
    expect(report).toMatchObject({ status: 1, accepted: false, nameId: null, codes });
    expect(report.checks.find(({ name }) => name === passedCheck).verdict).toBe('passed');
  },
);
