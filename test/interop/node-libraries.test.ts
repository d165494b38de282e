import { describe, expect, test } from 'vitest';
import { ALICE_ATTRIBUTES } from '../support/site.js';
import { signetAsSp } from './peers/federation.js';
import { ASSERTIONS, logInFromLibrary, testLoginsToLibrary } from './peers/library-tests.js';
import { startNodeSaml } from './peers/node-saml.js';
import { startSamlifyIdp, startSamlifySp } from './peers/samlify.js';
import { expectAssertion } from './peers/wire.js';

describe('node-saml as SP', () => testLoginsToLibrary(startNodeSaml));

describe('samlify as SP', () => testLoginsToLibrary(startSamlifySp));

describe('samlify as IdP', () => {
  test.each(ASSERTIONS)('logs in with %s assertion', async (_, encrypted) => {
    const { site, peer } = await signetAsSp((metadata) => startSamlifyIdp(metadata, { encrypted }), {
      sp: { enforceAssertionEncryption: encrypted },
    });
    const { xml, session } = await logInFromLibrary(site, peer);
    expectAssertion(xml, { encrypted });
    expect(session).toMatchObject({ issuer: 'urn:test:samlify:idp', nameId: 'alice', attributes: ALICE_ATTRIBUTES });
  });
});
