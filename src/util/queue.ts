import { SignetError } from './errors.js';

/** Limits how many tasks run at once, and how many may wait for their turn. */
export class Queue {
  private running = 0;
  private readonly waiting: (() => void)[] = [];

  constructor(
    private readonly maxWaiting = 200,
    private readonly taskDescription = 'password checks',
  ) {}

  async run<T>(concurrency: number, task: () => Promise<T>): Promise<T> {
    if (this.running < concurrency) this.running++;
    else if (this.waiting.length < this.maxWaiting) await new Promise<void>((resolve) => this.waiting.push(resolve));
    else throw new SignetError('SERVER_BUSY', `${this.maxWaiting} ${this.taskDescription} are already waiting.`);
    try {
      return await task();
    } finally {
      // A waiting task takes over this task's slot, so `running` decreases only if none is waiting.
      const next = this.waiting.shift();
      if (next) next();
      else this.running--;
    }
  }
}
