import { isIP } from 'node:net';
import { RedisClient } from 'redis';
import { messageOf } from '../../util/errors.js';
import type { RedisAccess, RedisNode } from './options.js';

const ANSWER_TIMEOUT_MS = 1500;

const PROTOCOL = { RESP: 2 } as const;
/**
 * The factory is shared, because node-redis's own createClient builds a new class for each address, which blocks the
 * event loop for 50 ms.
 */
const createClient = RedisClient.factory(PROTOCOL);

export type Send = <T>(...command: string[]) => Promise<T>;

/** One socket to a Redis node. It never reconnects, queues or repeats a command, so each command runs at most once. */
export class Connection {
  /** Resolves with the cause when the connection has failed or been closed. */
  readonly whenLost: Promise<string>;
  private readonly client;
  /** Why the connection ended. It is undefined for as long as the connection is open. */
  private cause?: string;
  private onLost?: (cause: string) => void;

  private constructor(
    readonly node: RedisNode,
    { ca, cert, key, ...credentials }: RedisAccess,
  ) {
    const { host, port, tls } = node;
    const tcpOptions = { host, port, reconnectStrategy: false as const, connectTimeout: ANSWER_TIMEOUT_MS };
    const socket = tls ? { ...tcpOptions, tls, ca, cert, key, servername: isIP(host) ? undefined : host } : tcpOptions;
    // The protocol is given again, because the client reads it from its own options as well as from the factory's.
    this.client = createClient({
      ...PROTOCOL,
      ...credentials,
      socket,
      disableOfflineQueue: true,
      disableClientInfo: true,
    });
    this.whenLost = new Promise((resolve) => (this.onLost = resolve));
    this.client.on('error', (thrown) => this.close(messageOf(thrown)));
  }

  /**
   * A frozen server still accepts TCP connections, so a connection counts as open only after the server has answered.
   */
  static async open(node: RedisNode, access: RedisAccess): Promise<Connection> {
    const connection = new Connection(node, access);
    try {
      await connection.withTimeout(connection.client.connect());
      // NOPERM is an answer too: it means only that this Redis user may not run PING.
      await connection.send('PING').catch((thrown: unknown) => {
        if (!messageOf(thrown).startsWith('NOPERM')) throw thrown;
      });
      return connection;
    } catch (thrown) {
      connection.close(messageOf(thrown));
      throw new Error(`${node.host}:${node.port}: ${messageOf(thrown)}`, { cause: thrown });
    }
  }

  readonly send: Send = (...command) => this.withTimeout(this.client.sendCommand(command));

  close(cause = 'it was closed'): void {
    if (this.cause) return;
    this.onLost?.((this.cause = cause));
    if (this.client.isOpen) this.client.destroy();
  }

  private withTimeout<T>(answer: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const fail = (thrown: unknown): void => reject(new Error(this.cause ?? messageOf(thrown)));
      const timer = setTimeout(() => fail(this.close(`no answer within ${ANSWER_TIMEOUT_MS} ms`)), ANSWER_TIMEOUT_MS);
      void answer.then(resolve, fail).finally(() => clearTimeout(timer));
    });
  }
}
