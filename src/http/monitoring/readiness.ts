import type { Deployment } from '../../config/model.js';
import type { PrivateKey } from '../../security/keystore/private-key.js';
import type { Store } from '../../store/store.js';
import { type Problem, signetErrorOrRethrow } from '../../util/errors.js';
import type { Logger } from '../../util/log/logger.js';
import { memoize } from '../../util/memoize.js';

/**
 * A key in a hardware security module (HSM) that passed its test is not tested again within this time. `/readyz` needs
 * no authentication, so its callers could otherwise overload the HSM.
 */
const KEY_TEST_INTERVAL_MS = 1000;

const RECOVERY_MESSAGES = { store: 'The store answers again', hsm: 'The HSM answers again' };
type Dependency = keyof typeof RECOVERY_MESSAGES;

/** Returns the private keys that are held in an HSM. Only such keys have the `requireWorking` method. */
const hsmKeysOf = memoize(({ endpoints }: Deployment): PrivateKey[] =>
  [...endpoints.values()]
    .flatMap(({ credentials: { signing, decryption } }) => [...(signing ? [signing] : []), ...decryption])
    .map(({ key }) => key)
    .filter((key) => key.requireWorking !== undefined),
);

/**
 * Checks whether the store and any HSM can serve a login. Each failure and recovery is logged, because `/readyz` shows
 * only the error code and not the cause.
 */
export class Readiness {
  private readonly lastProblems: Partial<Record<Dependency, Problem>> = {};
  private probing?: Promise<Problem | undefined>;

  constructor(
    private readonly store: Store,
    private readonly current: () => Deployment,
    private readonly log: Logger,
  ) {}

  /**
   * Returns why the server is not ready, or undefined if it is ready. Concurrent callers share one probe, so that a
   * flood of requests to `/readyz` does not become a flood of requests to the store.
   */
  currentProblem(): Promise<Problem | undefined> {
    return (this.probing ??= this.probe().finally(() => (this.probing = undefined)));
  }

  private async probe(): Promise<Problem | undefined> {
    const [storeProblem, hsmProblem] = await Promise.all([
      this.observe('store', this.store.ping()),
      this.observe('hsm', this.testKeys()),
    ]);
    return storeProblem ?? hsmProblem;
  }

  private async testKeys(): Promise<void> {
    for (const key of hsmKeysOf(this.current())) await key.requireWorking?.(KEY_TEST_INTERVAL_MS);
  }

  /** Awaits the test of one dependency, and returns its problem, if any. A new problem and a recovery are logged. */
  private async observe(event: Dependency, test: Promise<unknown>): Promise<Problem | undefined> {
    const currentProblem = await test.then(
      () => undefined,
      (thrown: unknown) => signetErrorOrRethrow(thrown).problem,
    );
    if (currentProblem && currentProblem.message !== this.lastProblems[event]?.message) {
      const { message, ...fields } = currentProblem;
      this.log.error({ event, ...fields }, message);
    } else if (!currentProblem && this.lastProblems[event]) this.log.info({ event }, RECOVERY_MESSAGES[event]);
    return (this.lastProblems[event] = currentProblem);
  }
}
