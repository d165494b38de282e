/** A map that forgets whatever was used longest ago, once it holds too many. */
export class Recent<V> {
  private readonly entries = new Map<string, V>();

  constructor(
    private readonly capacity: number,
    private readonly onDrop?: (value: V) => void,
  ) {}

  get size(): number {
    return this.entries.size;
  }

  values(): V[] {
    return [...this.entries.values()];
  }

  peek(key: string): V | undefined {
    return this.entries.get(key);
  }

  use(key: string): V | undefined {
    const value = this.entries.get(key);
    if (value !== undefined) this.set(key, value);
    return value;
  }

  set(key: string, value: V): void {
    this.entries.delete(key);
    this.entries.set(key, value);
    for (const [oldest, dropped] of this.entries) {
      if (this.entries.size <= this.capacity) break;
      this.entries.delete(oldest);
      this.onDrop?.(dropped);
    }
  }

  delete(key: string): void {
    this.entries.delete(key);
  }
}
