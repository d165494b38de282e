import { randomInt } from 'node:crypto';
import { chmodSync, readFileSync } from 'node:fs';
import { Attribute, Change, Client } from 'ldapts';
import { mustRun } from '../../support/command.js';
import { atEnd, Folder } from '../../support/files.js';
import { eventually } from '../../support/net.js';
import { Daemon } from './daemon.js';
import { authority, serverCertificate } from './openssl.js';

export const DOMAIN = 'DC=example,DC=test';
export const USERS_DN = `CN=Users,${DOMAIN}`;
export const USER_PASSWORD = 'Us3r-pass-test';
const ADMIN = { dn: 'Administrator@example.test', password: 'Adm1n-pass-test' };

/**
 * Starts a domain controller that serves only LDAP. Samba’s ports are fixed, so it gets its own loopback address. It
 * must run as root.
 */
export async function startSamba() {
  const folder = new Folder({ 'etc/smb.conf': '' });
  const address = `127.${randomInt(1, 255)}.${randomInt(255)}.${randomInt(2, 255)}`;
  const ca = await authority('Domain CA');
  const tls = await serverCertificate(ca, `IP:${address}`);
  chmodSync(tls.key, 0o600);
  const settings = {
    interfaces: `${address}/8`,
    'bind interfaces only': 'yes',
    'server services': 'ldap',
    'pid directory': folder.root,
    'ncalrpc dir': folder.path('rpc'),
    'log file': folder.path('log'),
    'tls keyfile': tls.key,
    'tls certfile': tls.certificate,
    'tls cafile': ca.certificate,
  };
  const config = ['-s', folder.path('etc/smb.conf')];
  // Provisioning runs in an empty network namespace, so that it cannot make DNS lookups.
  await mustRun('unshare', [
    ...[
      '--net',
      'samba-tool',
      'domain',
      'provision',
      ...config,
      `--targetdir=${folder.root}`,
      `--adminpass=${ADMIN.password}`,
    ],
    ...[
      '--realm=EXAMPLE.TEST',
      '--domain=EXAMPLE',
      '--host-name=dc',
      `--host-ip=${address}`,
      '--server-role=dc',
      '--dns-backend=NONE',
    ],
    ...Object.entries(settings).map(([name, value]) => `--option=${name}=${value}`),
  ]);
  await new Daemon('/usr/sbin/samba', ['--interactive', '--model=single', ...config], 'Copyright').start();

  const url = `ldaps://${address}`;
  const admin = new Client({ url, tlsOptions: { ca: readFileSync(ca.certificate) } });
  await eventually(() => admin.bind(ADMIN.dn, ADMIN.password).then(() => true));
  atEnd(() => admin.unbind());
  const dnOf = (name: string) => `CN=${name},${USERS_DN}`;
  const set = (dn: string, values: Record<string, string>) =>
    admin.modify(
      dn,
      Object.entries(values).map(
        ([type, value]) => new Change({ operation: 'replace', modification: new Attribute({ type, values: [value] }) }),
      ),
    );
  async function addUser(name: string, more = {}) {
    const plain = {
      objectClass: 'user',
      sAMAccountName: name,
      userPrincipalName: `${name}@example.test`,
      userAccountControl: '512',
      ...more,
    };
    const password = new Attribute({ type: 'unicodePwd', values: [Buffer.from(`"${USER_PASSWORD}"`, 'utf16le')] });
    await admin.add(dnOf(name), [
      ...Object.entries(plain).map(([type, value]) => new Attribute({ type, values: [value] })),
      password,
    ]);
    return dnOf(name);
  }
  const addGroup = async (name: string, ...member: string[]) => (
    await admin.add(dnOf(name), { objectClass: 'group', member }),
    dnOf(name)
  );
  const reader = await addUser('signet');
  const source = {
    url,
    caCertificateFile: ca.certificate,
    bindDn: reader,
    bindPassword: USER_PASSWORD,
    searchBase: USERS_DN,
  };
  return { admin, source, set, addUser, addGroup };
}
