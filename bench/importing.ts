import { execFileSync } from 'node:child_process';
import { pemOf, SIGNER, SP_KEY } from './fixture.js';
import { medians, show, target } from './measure.js';
import { writeFiles } from './processes.js';

const IDP_METADATA = `<EntityDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata" entityID="https://idp.example.org">
  <IDPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol">
    <KeyDescriptor use="signing"><KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#"><X509Data>
      <X509Certificate>${SIGNER.certificate.pem.replaceAll(/-----[^-]+-----/g, '')}</X509Certificate>
    </X509Data></KeyInfo></KeyDescriptor>
    <SingleSignOnService Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect" Location="https://idp.example.org/sso"/>
  </IDPSSODescriptor>
</EntityDescriptor>`;

/** Runs `code` in a new process, and returns its CPU milliseconds in all threads, without Node's own start. */
const cpuOf =
  (code: string, type = 'module') =>
  async (): Promise<number> => {
    const script = `const before = process.cpuUsage();
      ${code};
      const { user, system } = process.cpuUsage(before);
      console.log((user + system) / 1000);`;
    return Number(execFileSync(process.execPath, [`--input-type=${type}`, '-e', script], { encoding: 'utf8' }));
  };

/** Measures what the library adds to an application's start. */
export async function importing(): Promise<void> {
  const config = writeFiles({
    'key.pem': pemOf(SP_KEY),
    'certificate.pem': SP_KEY.certificate.pem,
    'sp.json': JSON.stringify([
      { type: 'Server', publicUrl: 'https://app.example.org' },
      { type: 'Keystore', key: 'keys', privateKey: { file: 'key.pem' }, certificateFile: 'certificate.pem' },
      { type: 'SamlMetadata', key: 'idp', xml: IDP_METADATA },
      { type: 'SamlSPEndpoint', key: 'sp', keystore: { keystoreId: 'keys' }, peerSamlMetadataIds: ['idp'] },
    ]),
  });
  const times = await medians(11, {
    imported: cpuOf("await import('signet-saml')"),
    required: cpuOf("require('signet-saml')", 'commonjs'),
    created: cpuOf(
      `await (await (await import('signet-saml')).createSignet({ config: ${JSON.stringify(config)} })).close()`,
    ),
    otherImported: cpuOf("await import('@node-saml/node-saml')"),
    otherRequired: cpuOf("require('@node-saml/node-saml')", 'commonjs'),
  });
  show('CPU time to import Signet', times.imported, 'ms');
  show('The same with createSignet, for an SP with a key and one IdP', times.created, 'ms');
  show('CPU time to import node-saml', times.otherImported, 'ms');
  target('Signet against node-saml, by import', times.imported / times.otherImported, '×', { atMost: 3 });
  target('Signet against node-saml, by require', times.required / times.otherRequired, '×', { atMost: 3 });
  show('Import and createSignet against the import of node-saml', times.created / times.otherImported, '×');
}
