type Write = (fields: object, message: string) => void;

/**
 * Receives the audit log and warnings. A pino logger or `console` can be used as it is.
 *
 * @example
 * const logger: Logger = { info: () => {}, warn: console.warn, error: console.error };
 */
export interface Logger {
  info: Write;
  warn: Write;
  error: Write;
}

/** A logger whose level follows the configuration. */
export interface LevelledLogger extends Logger {
  level: string;
}

const LEVELS = ['debug', 'info', 'warn', 'error', 'silent'];

/**
 * Wraps an application's logger in one that has its own level and ignores failures. Signet must not change the level of
 * the application's logger, and a failure to log must not fail a login.
 */
export function withLevel(logger: Logger | undefined): LevelledLogger {
  const writerFor =
    (level: keyof Logger): Write =>
    (fields, message) => {
      if (!logger || LEVELS.indexOf(level) < LEVELS.indexOf(wrapper.level)) return;
      // The promise catches both an exception and a rejection from an asynchronous logger. Either is ignored, because
      // there is nowhere left to report it.
      new Promise((resolve) => resolve(logger[level](fields, message))).catch(() => undefined);
    };
  const wrapper = { level: 'info', info: writerFor('info'), warn: writerFor('warn'), error: writerFor('error') };
  return wrapper;
}
