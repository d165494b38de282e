import { isIP } from 'node:net';
import { Client, ResultCodeError } from 'ldapts';
import { messageOf, SignetError } from '../../../util/errors.js';
import { unbracketedHost } from '../../../util/urls.js';
import type { LdapOptions } from './options.js';

interface LdapConnection {
  readonly client: Client;
  /**
   * Prevents the operation from being retried on another server. Call it before binding as a user, because a retry
   * would count the same wrong password against the account again. It throws if the connection has been lost.
   */
  readonly disableFailover: () => void;
}

/**
 * The replicas of one directory, with failover. Each operation opens its own connection, so no connection goes stale
 * when a server restarts.
 */
export class LdapServers {
  /**
   * The index of the server to try first. It is normally the last one that answered, so that a dead server causes a
   * timeout only once.
   */
  private preferredIndex = 0;

  constructor(private readonly options: LdapOptions) {}

  async withConnection<T>(work: (connection: LdapConnection) => Promise<T>): Promise<T> {
    const { urls } = this.options;
    const failures: string[] = [];
    for (const url of [...urls.slice(this.preferredIndex), ...urls.slice(0, this.preferredIndex)]) {
      let isFailoverDisabled = false;
      try {
        const result = await this.runOnServer(url, work, () => (isFailoverDisabled = true));
        this.preferredIndex = urls.indexOf(url);
        return result;
      } catch (thrown) {
        // A SignetError is a decision of `work`, such as a refused login, and not a failure of this server.
        if (thrown instanceof SignetError) throw thrown;
        const cause = thrown instanceof ResultCodeError ? `${thrown.name} ${thrown.message}` : messageOf(thrown);
        failures.push(`The directory at ${url} failed: ${cause}`);
        if (!isFailoverDisabled) continue;
        // This operation must not be retried, but the next one starts with the next server.
        this.preferredIndex = (urls.indexOf(url) + 1) % urls.length;
        break;
      }
    }
    throw new SignetError('USER_SOURCE_UNAVAILABLE', failures.join('. '));
  }

  private async runOnServer<T>(
    url: string,
    work: (connection: LdapConnection) => Promise<T>,
    onDisableFailover: () => void,
  ): Promise<T> {
    const { startTls, ca, bind, timeoutSeconds } = this.options;
    // StartTLS upgrades an open socket, so Node has to be told which host the certificate must name.
    const host = unbracketedHost(new URL(url).hostname);
    const tlsOptions = { ca, host, servername: isIP(host) ? undefined : host };
    const timeout = timeoutSeconds * 1000;
    const client = new Client({
      url,
      timeout,
      connectTimeout: timeout,
      ...(url.startsWith('ldaps:') ? { tlsOptions } : {}),
    });
    // `work` keeps running after a timeout. This flag then stops it from sending a password.
    let isFinished = false;
    // If the connection is lost, ldapts silently opens a new one without StartTLS or a bind. This check keeps a user's
    // password from being sent over such a connection.
    const requireConnection = (): void => {
      if (isFinished || !client.isConnected) throw new Error('the connection was lost');
    };
    const bindAndWork = async (): Promise<T> => {
      if (startTls) await client.startTLS(tlsOptions);
      if (bind) await client.bind(bind.dn, bind.password);
      return work({ client, disableFailover: () => (requireConnection(), onDisableFailover()) });
    };
    let timer: NodeJS.Timeout | undefined;
    const deadline = new Promise<never>((_, reject) => {
      timer = setTimeout(() => reject(new Error(`no answer within timeoutSeconds (${timeoutSeconds})`)), timeout);
    });
    try {
      return await Promise.race([bindAndWork(), deadline]);
    } finally {
      isFinished = true;
      clearTimeout(timer);
      client.unbind().catch(() => undefined);
    }
  }
}
