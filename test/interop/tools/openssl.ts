import { once } from 'node:events';
import { createServer } from 'node:tls';
import { mustRun } from '../../support/command.js';
import { atEnd, Folder } from '../../support/files.js';
import { freePort } from '../../support/net.js';

export const RSA = ['-newkey', 'rsa:2048'];
export const EC = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256'];

/** The paths of two PEM files. */
export interface PemPair {
  key: string;
  certificate: string;
}

export const openssl = (args: string[], options = {}) => mustRun('openssl', args, options);

export async function certify(
  name: string,
  { issuer = undefined as PemPair | undefined, type = EC, extensions = [] as string[] } = {},
): Promise<PemPair> {
  const folder = new Folder({ 'empty.cnf': '' });
  const key = folder.path('key.pem');
  const certificate = folder.path('certificate.pem');
  await openssl([
    ...['req', '-x509', '-config', folder.path('empty.cnf'), '-noenc', '-days', '30', '-subj', `/CN=${name}`, ...type],
    ...['-keyout', key, '-out', certificate],
    ...(issuer ? ['-CA', issuer.certificate, '-CAkey', issuer.key] : []),
    ...['subjectKeyIdentifier=hash', ...extensions].flatMap((extension) => ['-addext', extension]),
  ]);
  return { key, certificate };
}

export const authority = (name: string, issuer?: PemPair) =>
  certify(name, { issuer, extensions: ['basicConstraints=critical,CA:true', 'keyUsage=keyCertSign'] });

export const serverCertificate = (issuer: PemPair, name = 'IP:127.0.0.1') =>
  certify('server', { issuer, extensions: [`subjectAltName=${name}`] });

/** Starts a TLS listener that only records the SNI names that clients send. */
export async function listenForServerNames() {
  const port = await freePort();
  const names = [];
  const server = createServer({ SNICallback: (name, done) => (names.push(name), done(new Error('noted'))) });
  await once(server.listen(port, '127.0.0.1'), 'listening');
  atEnd(() => server.close());
  return { port, names };
}
