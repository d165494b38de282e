import type { Deployment } from '../../config/model.js';
import type { Problem } from '../../util/errors.js';
import type { Logger } from '../../util/log/logger.js';

/**
 * Logs each warning about the store once. The warning that the store is not persistent is held back until an IdP
 * enables second factors, because users' enrolled factors are kept in the store and would be lost with it.
 */
export class StoreWarnings {
  private readonly received = new Map<string, Problem>();
  private readonly logged = new Set<string>();

  constructor(
    private deployment: Deployment,
    private readonly log: Logger,
  ) {}

  readonly add = (warning: Problem): void => {
    this.received.set(warning.message, warning);
    this.logPending();
  };

  /**
   * Logs the warnings that are now due. Call it after each reload too, because the new configuration (`deployment`)
   * might enable second factors.
   */
  logPending(deployment = this.deployment): void {
    this.deployment = deployment;
    for (const { message, ...fields } of this.received.values()) {
      if (this.logged.has(message) || (fields.code === 'STORE_NOT_PERSISTENT' && !hasSecondFactorsEnabled(deployment)))
        continue;
      this.log.warn({ event: 'store', ...fields }, message);
      this.logged.add(message);
    }
  }
}

const hasSecondFactorsEnabled = ({ endpoints }: Deployment): boolean =>
  [...endpoints.values()].some((endpoint) => endpoint.role === 'idp' && endpoint.secondFactor);
