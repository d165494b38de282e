import { Queue } from './queue.js';

interface Limits {
  /** How many tasks run at once. */
  readonly running: number;
  /** How many tasks of one owner may run, or wait among those of other owners. */
  readonly perOwner: number;
  /** How many further tasks each owner may have, and how many tasks of all owners may wait for a free slot. */
  readonly waiting: number;
}

/** A queue in which an owner with many tasks delays and fills mainly its own part. */
export class FairQueue {
  private readonly shared: Queue;
  private readonly owners = new Map<string, { queue: Queue; tasks: number }>();

  constructor(
    private readonly limits: Limits,
    private readonly taskDescription: string,
  ) {
    this.shared = new Queue(limits.waiting, taskDescription);
  }

  async run<T>(owner: string, task: () => Promise<T>): Promise<T> {
    const { running, perOwner, waiting } = this.limits;
    const own = this.owners.get(owner) ?? { queue: new Queue(waiting, this.taskDescription), tasks: 0 };
    this.owners.set(owner, own);
    own.tasks++;
    try {
      return await own.queue.run(perOwner, () => this.shared.run(running, task));
    } finally {
      if (--own.tasks === 0) this.owners.delete(owner);
    }
  }
}
