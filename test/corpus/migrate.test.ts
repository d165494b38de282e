import { expect, test } from 'vitest';
import { key, keyPem, pems } from '../support/keys.js';
import { bindingUri } from '../support/mock-peers.js';
import { Admin } from '../support/set-up.js';
import { NS } from '../support/xml.js';
import { corpus } from './corpus.js';

const { manifest, read } = corpus('metadata');
const own = key('old product');

const isSaml2 = (name: string) => (role) => role.role === name && role.protocols.includes(NS.samlp);
const locationsOf = (services = [], bindings: string[]) =>
  services.filter(({ binding }) => bindings.map(bindingUri).includes(binding)).map(({ location }) => location);

const cases = manifest.files.flatMap(({ file, entities }) =>
  entities.flatMap(({ entityID, roles }) =>
    Object.entries({ idp: 'IDPSSODescriptor', sp: 'SPSSODescriptor' }).flatMap(([role, name]) => {
      const described = roles.find(isSaml2(name));
      const login =
        role === 'idp' ? locationsOf(described?.sso, ['Redirect', 'POST']) : locationsOf(described?.acs, ['POST']);
      const logout = locationsOf(described?.slo, ['Redirect', 'POST', 'SOAP']);
      const hasKeys = described?.certs.length > 0;
      // An IdP without a usable certificate is refused, because its key cannot be checked.
      return login.length > 0 && (hasKeys || role === 'sp') ? [{ file, entityID, role, login, logout, hasKeys }] : [];
    }),
  ),
);

test('the corpus has products of both roles', () => expect(cases.length).toBeGreaterThan(15));

test.each(cases)(
  'migrate keeps the URLs of the $role in $file',
  async ({ file, entityID, role, login, logout, hasKeys }) => {
    const admin = await Admin.inEmptyFolder();
    // The vendors' private keys are unknown, so each certificate is replaced by that of a key of our own.
    admin.folder.write(
      'old.xml',
      read(file)
        .toString()
        .replace(/(?<=<(?:\w+:)?X509Certificate[^>]*>)[^<]+/g, own.certificate.summary.base64),
    );
    const keyFlags = [
      '--key',
      admin.folder.write('old.key', keyPem(own)),
      '--certificate',
      admin.folder.write('old.crt', pems(own)),
    ];
    await admin.must(
      'migrate',
      '.',
      '--metadata',
      'old.xml',
      '--entity-id',
      entityID,
      '--role',
      role,
      ...(hasKeys ? keyFlags : []),
    );
    const {
      entityId,
      singleSignOnServiceUrl,
      assertionConsumerServiceUrl,
      singleLogoutServiceUrl = [],
    } = admin.json(`config/${role}.json`);
    expect({
      entityId,
      login: singleSignOnServiceUrl ?? assertionConsumerServiceUrl,
      logout: singleLogoutServiceUrl,
    }).toEqual({
      entityId: entityID,
      login: expect.arrayContaining(login),
      logout: expect.arrayContaining(logout),
    });
  },
);
