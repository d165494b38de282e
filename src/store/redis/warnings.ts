import { type Problem, problem } from '../../util/errors.js';

const fieldIn = (info: string, name: string): string | undefined =>
  new RegExp(`^${name}:(.*?)\\r?$`, 'm').exec(info)?.[1];

/** Returns Infinity if Redis has no memory limit, or does not report one. */
export const maxMemoryIn = (info: string): number => Number(fieldIn(info, 'maxmemory')) || Infinity;

/**
 * Signet's size limits count only the records. Signet's index of space usage and Redis's own structures take about as
 * much memory again.
 */
const MEMORY_PER_COUNTED_BYTE = 2;

/**
 * Returns warnings about the unsafe settings that the output of INFO shows. `totalBudget` is the number of bytes that
 * Signet's size limits allow for all expiring records together.
 */
export function settingWarnings(info: string, totalBudget: number): Problem[] {
  const [policy = 'noeviction', neededBytes] = [
    fieldIn(info, 'maxmemory_policy'),
    totalBudget * MEMORY_PER_COUNTED_BYTE,
  ];
  const warnings: Problem[] = [];
  if (policy !== 'noeviction') {
    const detail = `Redis has the maxmemory-policy ${policy}. An evicted replay record lets an assertion be used twice, and an evicted second factor lets a user log in with a password alone.`;
    warnings.push(problem('STORE_SETTING_UNSAFE', detail, { fix: 'Set maxmemory-policy to noeviction.' }));
  }
  if (maxMemoryIn(info) < neededBytes) {
    const detail = `Redis may use ${maxMemoryIn(info)} bytes, but Server.limits allow about ${neededBytes}, so one peer could fill it.`;
    warnings.push(
      problem('STORE_SETTING_UNSAFE', detail, {
        fix: 'Give Redis more memory, or lower sessionBytes, nameIdBytes and replayBytes.',
      }),
    );
  }
  if (fieldIn(info, 'aof_enabled') === '0') warnings.push(problem('STORE_NOT_PERSISTENT'));
  return warnings;
}

export const SHARDED = problem(
  'STORE_SETTING_UNSAFE',
  'This Redis has several shards behind one url, so the budgets under Server.limits do not hold, and unauthenticated clients can fill it.',
  {
    fix: 'Use store.cluster, or a prefix in braces such as "{signet}:". Carry the records over with store export and import.',
  },
);

export const NO_REPLICA = problem('STORE_NO_REPLICA');
