import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { messageOf, SignetError } from '../../../util/errors.js';
import { installedPath, KEEP_OUT_OF_BUNDLE } from '../../../util/installed.js';
import type { HashJob } from './hash-worker.js';

/** An idle worker is ended after this time, which frees its memory. */
const IDLE_MS = 30_000;

/** The idle workers, each with the timer that ends it. */
const idleWorkers = new Map<Worker, NodeJS.Timeout>();

function takeWorker(): Worker {
  // The most recently used worker is taken, so that the others can time out.
  const [idleWorker, timer] = [...idleWorkers].at(-1) ?? [];
  if (idleWorker) {
    clearTimeout(timer);
    idleWorkers.delete(idleWorker);
    idleWorker.ref();
    return idleWorker;
  }
  const file = installedPath('#hash-worker');
  if (!file)
    throw new SignetError(
      'USER_SOURCE_UNAVAILABLE',
      'Imported password hashes are checked by a worker thread, whose file is missing, as it is in a bundle.',
      { fix: KEEP_OUT_OF_BUNDLE },
    );
  const worker = new Worker(file, { execArgv: [] });
  // Without a listener, an error in an idle worker would end the process.
  return worker.on('error', () => idleWorkers.delete(worker));
}

/** Keeps a worker for the next check. Neither the worker nor its timer keeps the process alive. */
function releaseWorker(worker: Worker): void {
  const end = (): void => {
    idleWorkers.delete(worker);
    void worker.terminate();
  };
  worker.unref();
  idleWorkers.set(worker, setTimeout(end, IDLE_MS).unref());
}

/**
 * Checks a password on a worker thread. Each check in progress has a thread of its own, so the caller's limit,
 * `throttle.concurrentHashes`, also limits the threads.
 */
export async function matchesInWorker(job: HashJob): Promise<boolean> {
  try {
    const worker = takeWorker();
    worker.postMessage(job);
    const [isMatch] = (await once(worker, 'message')) as [boolean];
    releaseWorker(worker);
    return isMatch;
  } catch (thrown) {
    if (thrown instanceof SignetError) throw thrown;
    throw new SignetError('USER_SOURCE_UNAVAILABLE', `The thread that checks passwords failed: ${messageOf(thrown)}`, {
      fix: 'Check that the server has memory for throttle.concurrentHashes hashes at once, and that hash-wasm is installed.',
    });
  }
}
