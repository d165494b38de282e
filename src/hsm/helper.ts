import { Queue } from '../base/queue.js';
import { messageOf, problem, SignetError } from '../errors.js';
import { Device } from './device.js';
import type { Numbered, Order, Outcome, Results } from './messages.js';

/** As many as Node’s pool has threads. */
const SESSIONS = 4;

let device: Device | undefined;
const turns = new Queue(Infinity);

async function carryOut(order: Order): Promise<Results[Order['kind']]> {
  if (order.kind === 'open') {
    device = new Device(order.library, order.tokenLabel, order.pin);
    return true;
  }
  if (!device) throw new Error('it is not open');
  if (order.kind === 'list') return device.list();
  if (order.kind === 'lastRefusal') return device.lastRefusal;
  if (order.kind === 'sign') return device.sign(order.key, order.data, order.scheme);
  return order.kind === 'decrypt'
    ? device.decrypt(order.key, order.data, order.padding)
    : device.agree(order.key, order.point);
}

async function answer({ number, order }: Numbered): Promise<Outcome> {
  try {
    return { number, result: await turns.run(SESSIONS, () => carryOut(order)) };
  } catch (thrown) {
    return {
      number,
      problem: thrown instanceof SignetError ? thrown.problem : problem('HSM_UNAVAILABLE', messageOf(thrown)),
    };
  }
}

process.on(
  'message',
  (message: Numbered) => void answer(message).then((outcome) => process.send?.(outcome, () => undefined)),
);
// It goes with its parent, and not before: a signal to the whole group must leave time for the logins under way.
process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => undefined);
