import type { Deployment } from '../../config/model.js';
import type { Problem } from '../../util/errors.js';
import type { Logger } from '../../util/log/logger.js';

/**
 * Logs each warning about the store once. The warning about persistence is held back until there are second factors to
 * lose.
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

  /** Logs the warnings that are now due. It is also called after a reload, which may have enabled second factors. */
  logPending(deployment = this.deployment): void {
    this.deployment = deployment;
    for (const { message, ...fields } of this.received.values()) {
      if (this.logged.has(message) || (fields.code === 'STORE_NOT_PERSISTENT' && !keepsFactors(deployment))) continue;
      this.log.warn({ event: 'store', ...fields }, message);
      this.logged.add(message);
    }
  }
}

const keepsFactors = ({ endpoints }: Deployment): boolean =>
  [...endpoints.values()].some((endpoint) => endpoint.role === 'idp' && endpoint.secondFactor);
