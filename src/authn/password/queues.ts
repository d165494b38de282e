import { Queue } from '../../util/queue.js';
import type { ThrottleSettings } from '../endpoint.js';
import type { PasswordSource } from '../sources/source.js';

/**
 * The limit for sources that leave the check to a directory or an application, instead of hashing the password here.
 */
const CONCURRENT_REMOTE_CHECKS = 8;

/**
 * Limits how many password checks run at once. Each kind of user source (file, LDAP or embedding application) has its
 * own queue, so that a slow directory does not delay the users of a file.
 */
export class PasswordQueues {
  private readonly byKind = new Map<string, Queue>();

  run<T>({ kind, hashesLocally }: PasswordSource, throttle: ThrottleSettings, check: () => Promise<T>): Promise<T> {
    const queue = this.byKind.get(kind) ?? new Queue();
    this.byKind.set(kind, queue);
    return queue.run(hashesLocally ? throttle.concurrentHashes : CONCURRENT_REMOTE_CHECKS, check);
  }
}
