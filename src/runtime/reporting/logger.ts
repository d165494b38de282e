import type { Finding } from '../../config/reading/findings.js';

type Write = (fields: object, message: string) => void;

/** Where the audit lines and warnings go. pino’s loggers and `console` fit as they are. */
export interface Logger {
  info: Write;
  warn: Write;
  error: Write;
}

/** Signet’s own, whose level follows the configuration. */
export interface LevelledLogger extends Logger {
  level: string;
}

const LEVELS = ['debug', 'info', 'warn', 'error', 'silent'];

/** An application’s logger is not Signet’s to change, and its failure is no reason to fail a login. */
export function withLevel(logger: Logger | undefined): LevelledLogger {
  const writerFor =
    (level: keyof Logger): Write =>
    (fields, message) => {
      if (!logger || LEVELS.indexOf(level) < LEVELS.indexOf(wrapper.level)) return;
      // There is nowhere left to report a failure.
      new Promise((resolve) => resolve(logger[level](fields, message))).catch(() => undefined);
    };
  const wrapper = { level: 'info', info: writerFor('info'), warn: writerFor('warn'), error: writerFor('error') };
  return wrapper;
}

export function logFindings(
  log: Logger,
  { problems, warnings }: Record<'problems' | 'warnings', readonly Finding[]>,
): void {
  const write = (level: 'error' | 'warn', { message, ...fields }: Finding): void => log[level](fields, message);
  for (const finding of problems) write('error', finding);
  for (const finding of warnings) write('warn', finding);
}
