import { messageOf, problem, SignetError } from '../../util/errors.js';
import { Queue } from '../../util/queue.js';
import { Device } from './device.js';
import type { Command, NumberedCommand, Reply, Results } from './messages.js';

/**
 * How many commands run at once, each in its own PKCS#11 session. Four is the default size of Node's thread pool, on
 * which the PKCS#11 calls run.
 */
const MAX_SESSIONS = 4;

// This file is the main module of the helper, the child process that loads the PKCS#11 library. It executes the
// commands that its parent, Signet, sends. The first command is 'open', which sets `device`.
let device: Device | undefined;
/** The queue's length is not limited here, because the parent limits the number of commands that are outstanding. */
const queue = new Queue(Infinity);

async function execute(command: Command): Promise<Results[Command['kind']]> {
  if (command.kind === 'open') {
    device = new Device(command.library, command.tokenLabel, command.pin);
    return true;
  }
  if (!device) throw new Error('it is not open');
  if (command.kind === 'list') return device.list();
  if (command.kind === 'lastRefusal') return device.lastDecryptionError;
  if (command.kind === 'sign') return device.sign(command.key, command.data, command.scheme);
  return command.kind === 'decrypt'
    ? device.decrypt(command.key, command.data, command.padding)
    : device.agree(command.key, command.point);
}

async function replyTo({ number, command }: NumberedCommand): Promise<Reply> {
  try {
    return { number, result: await queue.run(MAX_SESSIONS, () => execute(command)) };
  } catch (thrown) {
    return {
      number,
      problem: thrown instanceof SignetError ? thrown.problem : problem('HSM_UNAVAILABLE', messageOf(thrown)),
    };
  }
}

process.on(
  'message',
  (message: NumberedCommand) => void replyTo(message).then((reply) => process.send?.(reply, () => undefined)),
);
// The helper kills itself when its parent disconnects. The helper ignores the signals below, because they can reach the
// whole process group while the parent still needs the helper to finish the logins in progress.
process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => undefined);
