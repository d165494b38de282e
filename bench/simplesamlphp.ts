import { chmodSync } from 'node:fs';
import { attributesOf, authnRequestQuery, PASSWORD, pemOf, requireGenuine, SIGNER } from './fixture.js';
import { CONNECTIONS, cookiesOf, fieldIn, type Target } from './load.js';
import { upTo } from './measure.js';
import { freePort, start, writeFiles } from './processes.js';

const WEB_ROOT = '/usr/share/simplesamlphp/www';

const php = (variable: string, value: object): string =>
  `<?php $${variable} = json_decode('${JSON.stringify(value)}', true);`;

function settingsFor(folder: string, base: string): Record<string, string> {
  const attributes = Object.fromEntries(Object.entries(attributesOf(10)).map(([name, value]) => [name, [value]]));
  const idp = {
    host: '__DEFAULT__',
    auth: 'users',
    privatekey: 'idp.key',
    certificate: 'idp.crt',
    'saml20.sign.response': true,
    'saml20.sign.assertion': true,
  };
  return {
    'idp.key': pemOf(SIGNER),
    'idp.crt': SIGNER.certificate.pem,
    'authsources.php': php('config', { users: { 0: 'exampleauth:UserPass', [`user0:${PASSWORD}`]: attributes } }),
    'saml20-idp-hosted.php': php('metadata', { 'urn:bench:idp': idp }),
    'saml20-sp-remote.php': php('metadata', { 'urn:bench:sp': { AssertionConsumerService: `${base}/acs` } }),
    'config.php': php('config', {
      baseurlpath: `${base}/`,
      ...Object.fromEntries(
        ['certdir', 'metadatadir', 'tempdir', 'loggingdir', 'session.phpsession.savepath'].map((name) => [
          name,
          `${folder}/`,
        ]),
      ),
      'logging.handler': 'file',
      'logging.level': 3,
      secretsalt: PASSWORD,
      timezone: 'UTC',
      'enable.saml20-idp': true,
      'module.enable': { exampleauth: true },
      'session.cookie.secure': false,
    }),
  };
}

/** PHP locks a session's file, so each connection gets a session of its own. */
async function logIn(url: string): Promise<string> {
  const jar = new Map<string, string>();
  const visit = async (address: string, body?: URLSearchParams): Promise<Response> => {
    const reply = await fetch(address, {
      method: body ? 'POST' : 'GET',
      body,
      redirect: 'manual',
      headers: { cookie: [...jar.values()].join('; ') },
    });
    for (const cookie of cookiesOf(reply)) jar.set(cookie.replace(/=.*/, ''), cookie);
    return reply;
  };
  const formUrl = (await visit(url)).headers.get('location') ?? '';
  const AuthState = fieldIn(await (await visit(formUrl)).text(), 'AuthState');
  await visit(formUrl.replace(/\?.*/, ''), new URLSearchParams({ AuthState, username: 'user0', password: PASSWORD }));
  return [...jar.values()].join(';');
}

/** Starts SimpleSAMLphp as it is usually deployed: behind nginx, with one PHP-FPM worker per core and OPcache on. */
export async function simpleSamlPhp(): Promise<Target> {
  const port = await freePort();
  const fpmPort = await freePort();
  const folder = writeFiles({});
  const base = `http://127.0.0.1:${port}`;
  const fpm = [
    '[global]',
    `error_log=${folder}/fpm.log`,
    '[pool]',
    'user=www-data',
    `listen=127.0.0.1:${fpmPort}`,
    'pm=static',
    'pm.max_children=2',
    `env[SIMPLESAMLPHP_CONFIG_DIR]=${folder}`,
  ];
  const temporary = ['client_body', 'fastcgi', 'proxy', 'scgi', 'uwsgi']
    .map((name) => `${name}_temp_path ${folder}/${name};`)
    .join(' ');
  const location = `include /etc/nginx/fastcgi_params; fastcgi_param HTTP_HOST $http_host; fastcgi_split_path_info ^(.+?\\.php)(/.*)$;
    fastcgi_param PATH_INFO $fastcgi_path_info if_not_empty; fastcgi_param SCRIPT_FILENAME ${WEB_ROOT}$fastcgi_script_name; fastcgi_pass 127.0.0.1:${fpmPort};`;
  const nginx = `daemon off; pid ${folder}/nginx.pid; events {} http { access_log off; ${temporary} server { listen 127.0.0.1:${port}; location / { ${location} } } }`;
  writeFiles({ ...settingsFor(folder, base), 'fpm.conf': fpm.join('\n'), 'nginx.conf': nginx }, folder);
  chmodSync(folder, 0o777);
  const servers = [
    await start(fpmPort, 'php-fpm8.2', [
      '--nodaemonize',
      '--fpm-config',
      `${folder}/fpm.conf`,
      '-d',
      'opcache.enable=1',
    ]),
    await start(port, 'nginx', ['-e', `${folder}/nginx.log`, '-c', `${folder}/nginx.conf`]),
  ];
  const url = `${base}/saml2/idp/SSOService.php?${authnRequestQuery('urn:bench:sp')}`;
  const cookies = await Promise.all(upTo(CONNECTIONS).map(() => logIn(url)));
  return {
    url,
    cookies,
    check: requireGenuine,
    stop: async () => void (await Promise.all(servers.map((server) => server.stop()))),
  };
}
