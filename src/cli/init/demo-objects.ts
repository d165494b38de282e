import { DEMO_USER } from '../../authn/sources/source.js';
import { DEMO_KEYSTORE_PASSWORD } from '../../config/keys/credentials.js';
import { type NewObject, USERS_FILE } from '../layout.js';

/** The file with the secret that protects the users' stored second factors. */
export const SECOND_FACTOR_FILE = 'keystores/second-factor.secret';

/** The demo user's entry in the users file, apart from the password hash. */
export const ALICE = {
  name: DEMO_USER.name,
  id: 'demo-alice',
  demo: true,
  attributes: { displayName: ['Alice Example'], mail: ['alice@example.org'], groups: ['staff', 'engineering'] },
};

/**
 * Returns the demo's configuration objects, by file name. The demo is an IdP and an SP in one server. They are each
 * other's peers, so each SamlMetadata names the other endpoint in `endpointId` instead of a metadata file.
 */
export function demoObjects(port: number): Record<string, NewObject> {
  return {
    'server.json': {
      type: 'Server',
      listen: { host: '127.0.0.1', port },
      admin: { host: '127.0.0.1' },
      store: { directory: '../store' },
    },
    'idp.json': {
      type: 'SamlIdPEndpoint',
      key: 'demo-idp',
      contextPath: '/saml-idp',
      keystore: {
        keystoreId: 'idp-keys',
        keystorePassword: DEMO_KEYSTORE_PASSWORD,
        signingKeyAlias: 'signing',
        signingPublicKeyAliases: ['signing.intermediate.trusted'],
        decryptionKeyAlias: 'decryption',
      },
      imprintCertificates: true,
      wantRequestMessagesSigned: true,
      encryptAssertions: true,
      persistentIdSecret: { file: '../keystores/persistent-id.secret' },
      secondFactor: { required: 'whenEnrolled', secret: { file: `../${SECOND_FACTOR_FILE}` } },
      peerSamlMetadataIds: ['demo-sp'],
      ssoServiceSamlAssertionConstructionTemplateIds: ['demo-template'],
    },
    'idp-keystore.json': { type: 'Keystore', key: 'idp-keys', file: '../keystores/idp.p12' },
    'idp-peer.json': { type: 'SamlMetadata', key: 'demo-sp', endpointId: 'demo-sp' },
    'idp-template.json': {
      type: 'SamlAssertionConstructionTemplate',
      key: 'demo-template',
      attributes: Object.keys(ALICE.attributes).map((name) => ({ name })),
    },
    'idp-users.json': { type: 'FileUserSource', key: 'demo-users', file: USERS_FILE },
    'sp.json': {
      type: 'SamlSPEndpoint',
      key: 'demo-sp',
      contextPath: '/saml-sp',
      keystore: {
        keystoreId: 'sp-keys',
        keystorePassword: DEMO_KEYSTORE_PASSWORD,
        signingKeyAlias: 'signing',
        decryptionKeyAlias: 'decryption',
      },
      certPathValidationEnabled: true,
      enforceAssertionEncryption: true,
      allowUnsolicitedResponses: true,
      peerSamlMetadataIds: ['demo-idp'],
    },
    'sp-keystore.json': { type: 'Keystore', key: 'sp-keys', file: '../keystores/sp.p12' },
    'sp-peer.json': {
      type: 'SamlMetadata',
      key: 'demo-idp',
      endpointId: 'demo-idp',
      signerSubjects: ['CN=Signet demo IdP'],
    },
  };
}
