import { readFileSync } from 'node:fs';
import { Strategy } from 'signet-saml/passport';
import { start, verify } from './routes.js';

// Everything comes from the options that passport-saml had.
const old = JSON.parse(readFileSync('passport-saml.json', 'utf8'));
const config = [
  { type: 'Server', publicUrl: process.env.PUBLIC_URL },
  { type: 'Keystore', key: 'keys', privateKey: old.privateKey, certificateFile: { text: old.publicCert } },
  {
    type: 'SamlMetadata',
    key: 'idp',
    entityId: old.idpIssuer,
    singleSignOnServiceUrl: old.entryPoint,
    singleLogoutServiceUrl: old.logoutUrl,
    certificateFiles: [{ text: old.idpCert }],
  },
  {
    type: 'SamlSPEndpoint',
    key: 'sp',
    peerSamlMetadataIds: ['idp'],
    keystore: { keystoreId: 'keys' },
    entityId: old.issuer,
    assertionConsumerServiceUrl: old.callbackUrl,
    singleLogoutServiceUrl: old.logoutCallbackUrl,
    wantResponsesSigned: true,
  },
];
const strategy = new Strategy({ config }, verify);
start(strategy, strategy.router);
