import type { RootDatabase } from 'lmdb';
import { SignetError } from '../../util/errors.js';

/**
 * Throws if this process cannot take its lmdb reader lock. At its first read, a process locks the byte of `lock.mdb`
 * whose offset is its process ID. That fails with EAGAIN while a process in another PID namespace has the same ID. lmdb
 * tries again for ten seconds, then ignores the error and uses a transaction that does not exist, which throws a
 * TypeError. A TypeError therefore identifies this case, because lmdb throws every other failure unchanged.
 */
export function requirePidLock(root: RootDatabase, directory: string): void {
  try {
    root.useReadTransaction().done();
  } catch (thrown) {
    if (!(thrown instanceof TypeError)) throw thrown;
    throw new SignetError(
      'STORE_UNAVAILABLE',
      `The store in ${directory} is open in another process that also has the process ID ${process.pid}, as in a second container. LMDB locks by process ID, so the two cannot share it.`,
      {
        fix: 'Run commands in the server’s own container (docker exec, kubectl exec), or share its PID namespace (docker run --pid container:NAME, shareProcessNamespace). Stop an old server before its replacement starts. For several servers, use Redis.',
      },
    );
  }
}
