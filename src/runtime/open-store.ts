import type { ServerSettings } from '../config/model.js';
import { MemoryStore } from '../store/memory.js';
import type { Store } from '../store/store.js';

/** A Redis that is down does not stop the start: `/readyz` fails until it is up. */
export async function openStore({ store, limits }: ServerSettings, clock: () => number): Promise<Store> {
  if (!store) return new MemoryStore(limits, clock);
  // Loaded on demand, to keep the start quick for those who have no Redis.
  const { RedisStore } = await import('../store/redis.js');
  const redis = new RedisStore(store, clock);
  await redis.settled();
  return redis;
}
