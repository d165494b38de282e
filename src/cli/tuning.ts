import { readdirSync } from 'node:fs';
import { getPriority, setPriority } from 'node:os';
import { setFlagsFromString } from 'node:v8';

const NICE_INCREMENT = 6;
const MAX_NICE_VALUE = 19;

/**
 * Gives the event loop priority over the threads that sign and hash. On Linux, a woken pool thread otherwise preempts
 * the event loop on its core, and on a small machine the pool then runs out of work while the loop waits. See
 * docs/performance.md.
 */
function favourEventLoop(): void {
  if (process.platform !== 'linux') return;
  try {
    const otherThreads = readdirSync('/proc/self/task')
      .map(Number)
      .filter((thread) => thread !== process.pid);
    for (const thread of otherThreads) setPriority(thread, Math.min(getPriority() + NICE_INCREMENT, MAX_NICE_VALUE));
  } catch {
    // A sandbox may forbid this, which only costs speed.
  }
}

/** These settings affect the whole process, so only `serve` applies them. */
export function tuneProcess(): void {
  favourEventLoop();
  // On a machine with much memory, V8 would let the heap grow to four times the live data before collecting.
  setFlagsFromString('--heap-growing-percent=15');
}
