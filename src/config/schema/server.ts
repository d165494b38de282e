import { z } from 'zod';
import { type LimitName, LIMITS } from '../../util/limits.js';
import { dictionary, file, header, name, object, path, port, reference, seconds, secret } from '../../util/schema.js';
import { baseUrl } from './urls.js';

/**
 * Returns the largest value that the admin can set for the limit with this name. A limit in seconds is at most a day,
 * which keeps it well below the 24 days at which Node's timers overflow.
 */
const maximumOf = (limit: string): number =>
  limit.endsWith('Seconds') ? 86_400 : limit === 'elementDepth' ? 1000 : 2 ** 40;

const limits = Object.fromEntries(
  Object.entries(LIMITS).map(([limit, { value, of }]) => [
    limit,
    z.int().min(1).max(maximumOf(limit)).default(value).describe(`The ${of}.`),
  ]),
) as Record<LimitName, z.ZodDefault<z.ZodInt>>;

const subnet = z
  .union([z.ipv4(), z.ipv6(), z.cidrv4(), z.cidrv6(), z.enum(['loopback', 'linklocal', 'uniquelocal'])])
  .meta({ title: 'subnet' });

const redisNodes = z.array(name).min(1);

export const serverSchema = object({
  ...header,
  key: header.key.optional(),
  listen: object({
    host: name.default('127.0.0.1').describe('The address to listen on.'),
    port: port.default(8080).describe('The port to listen on.'),
  })
    .prefault({})
    .describe('Where the endpoints are served. A change needs a restart.'),
  publicUrl: baseUrl
    .optional()
    .describe(
      'The base of every published URL and of the Destination check. It is never taken from a request. Default: http://localhost:PORT.',
    ),
  tls: object({
    keyFile: path.optional().describe('The private key in PEM, such as certbot’s privkey.pem.'),
    certificateFile: path.optional().describe('The key’s certificate and chain, such as certbot’s fullchain.pem.'),
    keystoreId: reference
      .optional()
      .describe('The Keystore that holds the key, instead of keyFile and certificateFile.'),
    keystorePassword: secret.optional().describe('The keystore’s password.'),
    keyAlias: name.optional().describe('The alias of the key and its chain. Default: the only key.'),
    keyPassword: secret.optional().describe('The key’s password. Default: the keystore’s, or none for keyFile.'),
  })
    .optional()
    .describe(
      'Serves HTTPS. A renewed certificate is loaded without a restart; turning TLS on or off needs a restart.',
    ),
  trustProxy: z
    .union([z.boolean(), z.int().min(0), subnet, z.array(subnet)], {
      error: 'true, false, a number of proxies, or their addresses and subnets',
    })
    .default(false)
    .describe(
      'Which proxies may state the client’s address in X-Forwarded-For: their addresses or subnets, or how many there are. true means one. "loopback", "linklocal" and "uniquelocal" name those ranges.',
    ),
  store: object({
    directory: path
      .optional()
      .describe(
        'A folder on a local disk, for the embedded store of one node. Give one of directory, url, sentinel and cluster.',
      ),
    url: secret.optional().describe('One Redis, as a redis:// or rediss:// URL.'),
    sentinel: object({
      name: name.describe('The name under which the sentinels know the primary.'),
      nodes: redisNodes.describe(
        'The sentinels, each as HOST:PORT, or as rediss://HOST:PORT for TLS to them and to Redis.',
      ),
      username: name.optional().describe('The user name for the sentinels.'),
      password: secret.optional().describe('The sentinels’ own password.'),
      database: z.int().min(0).default(0).describe('The number of the database.'),
    })
      .optional()
      .describe('Redis behind Sentinel.'),
    cluster: object({
      nodes: redisNodes.describe(
        'Several of the cluster’s nodes, each as HOST:PORT, or as rediss://HOST:PORT for TLS.',
      ),
    })
      .optional()
      .describe('A Redis Cluster.'),
    id: name
      .optional()
      .describe(
        'Written by signet store init. A store that lacks this ID counts as lost, and Signet refuses to use it.',
      ),
    username: name.optional().describe('The Redis user, if it is not in the URL.'),
    password: secret.optional().describe('The password, if it is not in the URL.'),
    prefix: z
      .string()
      .default('signet:')
      .describe('The prefix of every Redis key. Deployments that share a Redis each need their own.'),
    caCertificateFile: file.optional().describe('The CAs to trust for rediss://. Default: those built into Node.'),
    certificateFile: path.optional().describe('A client certificate for rediss://, as PEM with its chain.'),
    keyFile: path.optional().describe('The client certificate’s key, as unencrypted PEM.'),
  })
    .optional()
    .describe(
      'Where sessions and replay records are kept. Default: in memory, until a restart. A change needs a restart.',
    ),
  admin: object({
    host: name.default('127.0.0.1').describe('The address to listen on. A change needs a restart.'),
    port: port.optional().describe('Default: the port after listen.port. A change needs a restart.'),
    token: secret
      .optional()
      .describe(
        'The secret for access. Send it as a bearer token, or enter it as the password in a browser. Required unless the listener is on loopback.',
      ),
    hostNames: z
      .array(name)
      .default([])
      .describe(
        'Further names that the Host header may have. localhost, IP addresses and the hosts of this listener and of publicUrl are always allowed.',
      ),
  })
    .optional()
    .describe('The listener for the read-only console and for /metrics. Default: off.'),
  branding: object({
    name: name.optional().describe('The organisation’s name, on every page and in authenticator apps.'),
    logoFile: file.optional().describe('The organisation’s logo. It is embedded in every page, so keep it small.'),
    color: z
      .string()
      .regex(/^#([\da-f]{3}){1,2}$/i, 'a colour such as "#1f4fc4"')
      .optional()
      .describe('The colour of buttons and links. Links are made darker or lighter until they have enough contrast.'),
    supportUrl: name
      .refine(
        (text) => /^(https?:\/\/|mailto:|tel:)\S+$/i.test(text) && URL.canParse(text),
        'an http, https, mailto or tel URL',
      )
      .optional()
      .describe('The URL at which users get help. Error pages link to it.'),
    stylesheetFile: file
      .optional()
      .describe('CSS that comes after Signet’s own. Images and fonts in it must be data: URLs.'),
  })
    .optional()
    .describe('The appearance of the pages.'),
  texts: dictionary(dictionary(name))
    .default({})
    .describe(
      'Reworded or translated page texts. It maps a language tag to an object of texts, under the names that signet texts prints.',
    ),
  throttle: object({
    attemptsPerAccount: z
      .int()
      .min(1)
      .default(10)
      .describe('The most wrong passwords that are allowed for one account in one window.'),
    attemptsPerAddress: z
      .int()
      .min(1)
      .default(50)
      .describe('The most wrong passwords that are allowed from one address, or one IPv6 /64, in one window.'),
    attemptsInARow: z
      .int()
      .min(1)
      .default(100)
      .describe('The most consecutive wrong passwords that are allowed for one account, over any number of windows.'),
    windowSeconds: seconds.default(300).describe('The length of a window. Further attempts do not prolong it.'),
    concurrentHashes: z
      .int()
      .min(1)
      .default(2)
      .describe(
        'The most password hashes that are computed at once. Each takes a thread, and 32 MiB for scrypt or up to 256 MiB for Argon2.',
      ),
  })
    .prefault({})
    .describe('Slows the guessing of passwords.'),
  limits: object(limits)
    .prefault({})
    .describe(
      'A request that exceeds a limit is refused quickly, with the limit’s name. The limits on the store and requestSeconds need a restart.',
    ),
  log: object({
    level: z
      .enum(['debug', 'info', 'warn', 'error', 'silent'])
      .default('info')
      .describe('The lowest level that is logged. Audit lines have the level info, and refusals have warn.'),
    format: z
      .enum(['auto', 'json', 'text'])
      .default('auto')
      .describe('auto is text on a terminal and JSON lines otherwise. A change needs a restart.'),
  })
    .prefault({})
    .describe('The log, on standard output.'),
  metadataCacheDirectory: path
    .default('metadata-cache')
    .describe('Where the last good copy of each metadata URL is kept.'),
}).describe(
  'The server’s addresses, store, limits and log. A configuration has at most one Server object, which needs no key.',
);
