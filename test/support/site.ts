import { scryptSync } from 'node:crypto';
import { startServer } from '../../src/library/server.js';
import { LiveConfig } from '../../src/config/runtime/live-config.js';
import { createLogger } from '../../src/cli/log.js';
import { Agent, type Page } from './agent.js';
import { serve, signet } from './command.js';
import { atEnd, Folder } from './files.js';
import { key, keystoreFile, PASSWORD } from './keys.js';
import { eventually, freePort } from './net.js';

export const METADATA_PATH = '/FederationMetadata/2007-06/FederationMetadata.xml';

/** Builds a users.json entry. The scrypt cost is low, to keep tests fast. */
export function user(name: string, password: string, attributes = {}) {
  const salt = Buffer.from('twelve bytes');
  const hash = scryptSync(password, salt, 33, { N: 1024, r: 8, p: 1 });
  return {
    name,
    attributes,
    passwordHash: `$scrypt$ln=10,r=8,p=1$${salt.toString('base64')}$${hash.toString('base64')}`,
  };
}

export const ALICE_ATTRIBUTES = { mail: ['alice@example.org'], groups: ['staff', 'admins'] };
export const USERS = [
  user('alice', 'wonderland', { ...ALICE_ATTRIBUTES, salary: ['private'] }),
  user('bob', 'builder', { groups: ['guests'] }),
];

export const keystore = (keystoreId: string, more = {}) => ({
  keystoreId,
  keystorePassword: PASSWORD,
  signingKeyAlias: 'signing',
  decryptionKeyAlias: 'decryption',
  ...more,
});

export const idp = (more = {}) => ({
  type: 'SamlIdPEndpoint',
  key: 'idp',
  keystore: keystore('idp-keys'),
  ssoServiceSamlAssertionConstructionTemplateIds: ['template'],
  ...more,
});
export const sp = (more = {}) => ({ type: 'SamlSPEndpoint', key: 'sp', keystore: keystore('sp-keys'), ...more });
export const template = (more = {}) => ({
  type: 'SamlAssertionConstructionTemplate',
  key: 'template',
  attributes: [{ name: 'mail' }, { name: 'groups' }],
  ...more,
});
/** Builds a SamlMetadata object for an endpoint of the same server. */
export const localPeer = (endpoint: string, more = {}) => ({
  type: 'SamlMetadata',
  key: endpoint,
  endpointId: endpoint,
  ...more,
});
/** Builds a SamlMetadata object that reads `metadata/NAME.xml`. */
export const filePeer = (name: string, more = {}) => ({
  type: 'SamlMetadata',
  key: name,
  file: `metadata/${name}.xml`,
  ...more,
});

/** Returns the configuration objects for an IdP and an SP on one server that trust each other. */
export const idpAndSp = (more: Record<string, object> = {}) => [
  idp({ peerSamlMetadataIds: ['sp'], ...more.idp }),
  sp({ peerSamlMetadataIds: ['idp'], ...more.sp }),
  template(more.template),
  localPeer('idp', more.idpPeer),
  localPeer('sp', more.spPeer),
];

let keystores: Record<string, Buffer>;

function standardKeystores() {
  const file = (role: string) =>
    keystoreFile({ signing: key(`${role} signing`), decryption: key(`${role} decryption`) });
  return (keystores ??= { 'keys/idp.p12': file('idp'), 'keys/sp.p12': file('sp') });
}

export interface SiteOptions {
  files?: Record<string, unknown>;
  /** Properties of the Server object. */
  server?: Record<string, unknown>;
  host?: string;
  port?: number;
}

/**
 * A configuration folder and the server that runs it. `main.json` holds the given objects. Other files define a Server,
 * the keystores `idp-keys` and `sp-keys`, and the user source `users`.
 */
export class Site {
  logs = [];
  /** Milliseconds added to the clock of an in-process server. */
  clockOffset = 0;
  config: LiveConfig;
  process: Awaited<ReturnType<typeof serve>>;
  stop: (signal?: NodeJS.Signals) => Promise<unknown>;

  private constructor(
    readonly folder: Folder,
    readonly port: number,
    readonly url: string,
  ) {}

  static async create(objects: object[], { files = {}, server = {}, host = 'localhost', port }: SiteOptions = {}) {
    port ??= await freePort();
    const url = (server.publicUrl as string) ?? `http://${host}:${port}`;
    const folder = new Folder({
      'server.json': { type: 'Server', listen: { port }, publicUrl: url, ...server },
      'base.json': [
        { type: 'Keystore', key: 'idp-keys', file: 'keys/idp.p12' },
        { type: 'Keystore', key: 'sp-keys', file: 'keys/sp.p12' },
        { type: 'FileUserSource', key: 'users', file: 'users/users.json' },
      ],
      'users/users.json': { users: USERS },
      ...standardKeystores(),
      'main.json': objects,
      ...files,
    });
    return new Site(folder, port, url);
  }

  /** Creates a site and starts it in this process, which is fast and lets tests move its clock. */
  static async start(objects: object[], options?: SiteOptions) {
    return (await Site.create(objects, options)).start();
  }

  async start(environment = {}) {
    const clock = () => Date.now() + this.clockOffset;
    const { config, findings } = await LiveConfig.load({ directory: this.folder.root, environment }, clock);
    if (!config) throw new Error(JSON.stringify(findings.problems, null, 2));
    const log = createLogger(config.current.server.log, false, {
      write: (line) => void this.logs.push(JSON.parse(line)),
    });
    const server = await startServer((this.config = config), log, clock);
    atEnd((this.stop = () => server.stop()));
    return this;
  }

  /** Starts the server in a child process, with the built `signet serve`. */
  async spawn(options = {}) {
    this.process = await serve(this.folder.root, options);
    this.logs = this.process.logs;
    this.stop = this.process.stop;
    return this;
  }

  get idp() {
    return `${this.url}/saml-idp`;
  }

  get sp() {
    return `${this.url}/saml-sp`;
  }

  get adminUrl() {
    return `http://127.0.0.1:${this.port + 1}`;
  }

  /** Returns a browser that reaches this site at its publicUrl, as if through a reverse proxy. */
  agent(options = {}) {
    const { origin } = new URL(this.url);
    return new Agent({ route: (url) => url.replace(origin, `http://127.0.0.1:${this.port}`), ...options });
  }

  /** Returns a browser for which every host under `.example` leads to this site. */
  proxiedAgent(headers = {}) {
    const route = (url: string) =>
      url.replace(/^https?:\/\/[^/]+\.example(:\d+)?(?=\/)/, `http://127.0.0.1:${this.port}`);
    return new Agent({ route, headers });
  }

  /** Changes one object in `main.json`, and reloads the in-process server. */
  async change(type: string, objectKey: string, changes: object) {
    this.folder.editJson('main.json', (objects) =>
      Object.assign(
        objects.find((object) => object.type === type && object.key === objectKey),
        changes,
      ),
    );
    await this.reload();
  }

  async reload() {
    await this.config.reload('test');
    if (this.config.lastLoad.problems.length > 0)
      throw new Error(JSON.stringify(this.config.lastLoad.problems, null, 2));
  }

  /** Returns the log line that has the same reference as this error page. */
  causeOf(page: Page) {
    return this.logs.findLast(({ reference }) => reference && reference === page.reference);
  }

  /**
   * The audit events so far, each as "event user peer detail". If the server runs in a child process, the latest events
   * may not have arrived yet.
   */
  get events() {
    return this.logs
      .filter(({ reference, event }) => reference && event)
      .map(({ event, user, peer, method, stillRequired, factor, change, code }) =>
        [
          event,
          user,
          peer && new URL(peer).hostname.split('.')[0],
          method,
          stillRequired && `(${stillRequired})`,
          factor,
          change,
          code,
        ]
          .filter(Boolean)
          .join(' '),
      );
  }

  /** Runs a `signet` command with this site's configuration. */
  command(words: string, input = '') {
    return signet([...words.split(' '), '--config', this.folder.root], { input });
  }

  /** Runs `change`, which edits the files, and waits until the running server has reloaded. */
  async afterReload<T>(change: () => T | Promise<T>) {
    const reloads = () => this.logs.filter(({ event }) => event === 'reload').length;
    const before = reloads();
    const result = await change();
    await eventually(() => reloads() > before);
    return result;
  }

  get lastRefusal() {
    return this.logs.findLast(({ event }) => event === 'refusal');
  }
}
