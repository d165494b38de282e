import { writeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../errors.js';

export interface LogBacklog {
  readonly waitingBytes: number;
  /** The number of lines dropped since the start. */
  readonly droppedLines: number;
}

const MAX_WAITING_BYTES = 4 * 1024 * 1024;
const RETRY_MS = 20;
/** The approximate memory for each waiting line, beyond its text. */
const LINE_OVERHEAD_BYTES = 64;

/**
 * Writes each log line immediately, so that none is lost if the process is killed. If the write fails, as when a pipe
 * is full, lines wait in memory and are retried, so that logins continue. Beyond MAX_WAITING_BYTES, new lines are
 * dropped. The file descriptor must be non-blocking.
 */
export class LogOutput implements LogBacklog {
  waitingBytes = 0;
  droppedLines = 0;
  /** Called after the backlog has been written, if lines were dropped in the meantime. */
  onGap?: (lines: number, cause: string) => void;
  private waiting: string[] = [];
  /** The unwritten remainder of the current write, which may start in the middle of a character. */
  private unwritten = Buffer.alloc(0);
  /** The number of dropped lines that `onGap` has not yet been told about. */
  private unreportedLines = 0;
  /** The reason for the most recent write failure. */
  private cause = '';
  /** Set only while a retry is scheduled, which means that there is a backlog. */
  private timer?: NodeJS.Timeout;

  constructor(private readonly descriptor: number) {}

  write(line: string): void {
    const bytes = Buffer.byteLength(line) + LINE_OVERHEAD_BYTES;
    if (this.waitingBytes + bytes > MAX_WAITING_BYTES) {
      this.droppedLines++;
      this.unreportedLines++;
      return;
    }
    this.waiting.push(line);
    this.waitingBytes += bytes;
    if (!this.timer) this.flush();
  }

  /** Waits briefly for the backlog to be written, and returns how many lines were lost and not yet reported. */
  async drain(milliseconds: number): Promise<number> {
    for (let waited = 0; this.timer && waited < milliseconds; waited += RETRY_MS) await sleep(RETRY_MS);
    // The lost lines are those dropped, those still waiting, and one for each line break in the unfinished write.
    return this.unreportedLines + this.waiting.length + this.unwritten.toString().split('\n').length - 1;
  }

  private flush(): void {
    this.timer = undefined;
    try {
      while (this.unwritten.length > 0 || this.waiting.length > 0) {
        if (this.unwritten.length === 0) {
          this.unwritten = Buffer.from(this.waiting.join(''));
          [this.waiting, this.waitingBytes] = [[], this.unwritten.length];
        }
        const written = writeSync(this.descriptor, this.unwritten);
        this.unwritten = this.unwritten.subarray(written);
        this.waitingBytes -= written;
      }
    } catch (thrown) {
      this.cause = (thrown as { code?: string }).code === 'EAGAIN' ? 'its reader had stalled' : messageOf(thrown);
      this.timer = setTimeout(() => this.flush(), RETRY_MS).unref();
      return;
    }
    const lines = this.unreportedLines;
    this.unreportedLines = 0;
    if (lines > 0) this.onGap?.(lines, this.cause);
  }
}
