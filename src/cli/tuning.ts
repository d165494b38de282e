import { readdirSync } from 'node:fs';
import { getPriority, setPriority } from 'node:os';
import { setFlagsFromString } from 'node:v8';

const NICE_INCREMENT = 6;
const MAX_NICE_VALUE = 19;

/**
 * Gives the event loop priority over libuv's pool threads, which sign and hash. On Linux, a pool thread that is given a
 * job otherwise preempts the event loop on its core. On a machine with few cores, the pool then runs out of jobs,
 * because the loop that supplies them is waiting to run. See docs/performance.md.
 */
function favourEventLoop(): void {
  if (process.platform !== 'linux') return;
  try {
    // The event loop runs on the main thread, whose thread ID equals the process ID.
    const otherThreads = readdirSync('/proc/self/task')
      .map(Number)
      .filter((thread) => thread !== process.pid);
    // A higher nice value means a lower priority.
    for (const thread of otherThreads) setPriority(thread, Math.min(getPriority() + NICE_INCREMENT, MAX_NICE_VALUE));
  } catch {
    // A sandbox might forbid reading /proc or changing priorities. The server is then slower, but still works.
  }
}

/** These settings affect the whole process, so only `serve` applies them. */
export function tuneProcess(): void {
  favourEventLoop();
  // V8 is told to collect once the heap is 15% larger than the live data. On a machine with much memory, it would
  // otherwise let the heap grow to four times the live data.
  setFlagsFromString('--heap-growing-percent=15');
}
