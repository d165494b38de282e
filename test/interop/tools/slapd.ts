import { setTimeout as sleep } from 'node:timers/promises';
import { mustRun } from '../../support/command.js';
import { Folder } from '../../support/files.js';
import { sessionOf } from '../../support/flows.js';
import { MockSp } from '../../support/mock-peers.js';
import { eventually, freePort } from '../../support/net.js';
import { filePeer, idpAndSp, Site } from '../../support/site.js';
import { base64 } from '../../support/xml.js';
import { Daemon } from './daemon.js';
import type { PemPair } from './openssl.js';

const BASE = 'dc=example,dc=org';
export const PEOPLE = `ou=people,${BASE}`;
export const GROUPS = `ou=groups,${BASE}`;
export const READER = { bindDn: `cn=reader,${BASE}`, bindPassword: 'reader-password' };

type Values = Record<string, string | string[]>;
const ldif = (values: Values) =>
  Object.entries(values)
    .flatMap(([name, each]) => [each].flat().map((value) => `${name}:: ${base64(value)}\n`))
    .join('');

/** With `tls`, the directory refuses everything that is not encrypted. */
const configuration = (folder: Folder, tls?: PemPair) => `
${['core', 'cosine', 'inetorgperson', 'nis'].map((name) => `include /etc/ldap/schema/${name}.schema`).join('\n')}
modulepath /usr/lib/ldap
moduleload back_mdb
moduleload memberof
moduleload ppolicy
# As in Active Directory, a name with an empty password binds, anonymously.
allow bind_anon_dn
${tls ? `TLSCertificateFile ${tls.certificate}\nTLSCertificateKeyFile ${tls.key}\nsecurity tls=1` : ''}
database mdb
directory ${folder.root}
dbnosync
suffix ${BASE}
rootdn cn=admin,${BASE}
rootpw admin-password
access to attrs=userPassword by anonymous auth
access to * by dn.exact="${READER.bindDn}" read by anonymous auth
overlay memberof
# It records when a password changes, and honours pwdAccountLockedTime.
overlay ppolicy
`;

export const person = (uid: string, userPassword: string, more: Values = {}) => ({
  dn: `uid=${uid},${PEOPLE}`,
  objectClass: 'inetOrgPerson',
  uid,
  cn: uid,
  sn: 'Example',
  userPassword,
  ...more,
});

const SEED = [
  { dn: BASE, objectClass: ['dcObject', 'organization'], dc: 'example', o: 'Example' },
  { dn: PEOPLE, objectClass: 'organizationalUnit', ou: 'people' },
  { dn: GROUPS, objectClass: 'organizationalUnit', ou: 'groups' },
  { dn: READER.bindDn, objectClass: 'person', cn: 'reader', sn: 'reader', userPassword: READER.bindPassword },
  person('alice', 'wonderland', {
    cn: 'Alice Éxample 例',
    mail: ['alice@example.org', 'a@example.org'],
    employeeType: 'active',
  }),
];

export async function startSlapd(tls?: PemPair) {
  const folder = new Folder();
  const port = await freePort();
  const url = `ldap://127.0.0.1:${port}`;
  const ldapsUrl = `ldaps://127.0.0.1:${port + 1}`;
  const config = folder.write('slapd.conf', configuration(folder, tls));
  await mustRun('/usr/sbin/slapadd', ['-f', config], { input: SEED.map(ldif).join('\n') });
  const args = ['-f', config, '-d', 'none', '-h', tls ? `${url} ${ldapsUrl}` : url];
  const daemon = await new Daemon('/usr/sbin/slapd', args, 'slapd starting').start();
  const client = (program: string, more: string[], input = '') =>
    mustRun(program, ['-x', '-H', url, ...more], { input, env: { LDAPNOINIT: '1' } });
  const modify = (input: string) =>
    client('ldapmodify', ['-a', '-D', `cn=admin,${BASE}`, '-w', 'admin-password'], input);
  return {
    daemon,
    url,
    ldapsUrl,
    whoAmI: async (dn: string, password: string) => (await client('ldapwhoami', ['-D', dn, '-w', password])).stdout,
    add: (...entries: Values[]) => modify(entries.map(ldif).join('\n')),
    remove: (dn: string) => modify(`${ldif({ dn })}changetype: delete\n`),
    rename: (dn: string, newrdn: string) =>
      modify(`${ldif({ dn })}changetype: modrdn\n${ldif({ newrdn })}deleteoldrdn: 1\n`),
    /**
     * pwdChangedTime has a resolution of one second, so this waits for the next second before it changes the password.
     */
    changePassword: async (dn: string, userPassword: string) => {
      await sleep(1050 - (Date.now() % 1000));
      await modify(`${ldif({ dn })}changetype: modify\nreplace: userPassword\n${ldif({ userPassword })}`);
    },
    unset: (dn: string, name: string) => modify(`${ldif({ dn })}changetype: modify\ndelete: ${name}\n`),
    replace: (dn: string, name: string, value: string) =>
      modify(`${ldif({ dn })}changetype: modify\nreplace: ${name}\n${ldif({ [name]: value })}`),
  };
}

/** The value of pwdAccountLockedTime that locks an account permanently. */
export const LOCKED = '000001010000Z';

export const queryingSp = new MockSp('asker');

/** Starts an IdP whose users are in the directory. Its peers are an SP on the same server and `queryingSp`. */
export async function directorySite(source: object, { template = {}, server = {}, idp = {} } = {}) {
  const objects = [
    ...idpAndSp({ idp: { userSourceId: 'directory', peerSamlMetadataIds: ['sp', queryingSp.name], ...idp }, template }),
    filePeer(queryingSp.name),
    { type: 'LdapUserSource', key: 'directory', searchBase: PEOPLE, ...READER, ...source },
  ];
  return (await Site.create(objects, { files: queryingSp.files(), server })).spawn();
}

/** Attempts a password login. If the status is 500 or above, `cause` is the log line that explains it. */
export async function tryPassword(site: Site, username: string, password: string) {
  const agent = site.agent();
  const page = await agent.logIn(`${site.sp}/login`, { username, password });
  const causeOf = () => site.logs.findLast(({ reference }) => reference && page.body.includes(reference));
  const cause = page.status >= 500 ? await eventually(causeOf) : undefined;
  return { agent, page, status: page.status, cause, session: await sessionOf(agent, site.sp) };
}
