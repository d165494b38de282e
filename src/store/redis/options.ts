import { unbracketedHost } from '../../util/urls.js';

export interface RedisNode {
  readonly host: string;
  readonly port: number;
  readonly tls: boolean;
}

export interface RedisAccess {
  readonly username?: string;
  readonly password?: string;
  readonly database?: number;
  /** In PEM: the CAs to trust instead of Node's, and a client certificate with its key. */
  readonly ca?: string;
  readonly cert?: string;
  readonly key?: string;
}

type RedisTopology =
  | { readonly mode: 'single'; readonly node: RedisNode }
  | {
      readonly mode: 'sentinel';
      readonly nodes: readonly RedisNode[];
      /** The name under which the sentinels know the primary. */
      readonly name: string;
      /** The credentials for the sentinels, which may differ from those for Redis itself. */
      readonly access: RedisAccess;
    }
  | { readonly mode: 'cluster'; readonly nodes: readonly RedisNode[] };

export interface RedisOptions {
  readonly topology: RedisTopology;
  readonly access: RedisAccess;
  /** The prefix of every Redis key. */
  readonly prefix: string;
}

/** Returns undefined unless the text is a redis:// or rediss:// URL with at most a database number as its path. */
export function parseRedisUrl(text: string): { node: RedisNode; access: RedisAccess } | undefined {
  const url = /^rediss?:\/\//.test(text) ? URL.parse(text) : undefined;
  if (!url || !/^(\/\d{0,9})?$/.test(url.pathname)) return undefined;
  try {
    const [username, password] = [url.username, url.password].map((part) => decodeURIComponent(part) || undefined);
    const host = unbracketedHost(url.hostname) || 'localhost';
    return {
      node: { host, port: Number(url.port || 6379), tls: url.protocol === 'rediss:' },
      access: { username, password, database: Number(url.pathname.slice(1)) || undefined },
    };
  } catch {
    return undefined;
  }
}
