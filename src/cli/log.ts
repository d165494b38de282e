import { type DestinationStream, type Logger as Pino, pino } from 'pino';
import type { ServerSettings } from '../config/model.js';
import { escapeControls, escapeJsonControls } from '../util/text.js';

/** Converts a JSON log line to readable text. */
function asText(json: string): string {
  const { level, time, msg, ...fields } = JSON.parse(json) as Record<string, unknown>;
  const pairs = Object.entries(fields).map(([name, value]) => ` ${name}=${JSON.stringify(value)}`);
  return `${escapeControls(`${String(time).slice(11, 19)} ${String(level).padEnd(5)} ${String(msg)}${pairs.join('')}`)}\n`;
}

export function createLogger(
  { level, format }: ServerSettings['log'],
  isTerminal: boolean,
  destination: DestinationStream,
): Pino {
  const usesTextFormat = format === 'text' || (format === 'auto' && isTerminal);
  const options = {
    level,
    base: undefined,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (label: string) => ({ level: label }) },
  };
  return pino(options, {
    write: (line) => destination.write(usesTextFormat ? asText(line) : escapeJsonControls(line)),
  });
}
