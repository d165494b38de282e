import { type DestinationStream, type Logger as Pino, pino } from 'pino';
import type { ServerSettings } from '../config/model.js';
import { escapeControls, escapeJsonControls } from '../util/text.js';

/** Converts a JSON log line to readable text. */
function asText(json: string): string {
  const { level, time, msg, ...fields } = JSON.parse(json) as Record<string, unknown>;
  const pairs = Object.entries(fields).map(([name, value]) => ` ${name}=${JSON.stringify(value)}`);
  // Characters 11 to 18 of the ISO timestamp are the time of day, HH:MM:SS.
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
    // This omits pino's default fields, pid and hostname.
    base: undefined,
    timestamp: pino.stdTimeFunctions.isoTime,
    // The level is written as its name instead of pino's number.
    formatters: { level: (label: string) => ({ level: label }) },
  };
  return pino(options, {
    write: (line) => destination.write(usesTextFormat ? asText(line) : escapeJsonControls(line)),
  });
}
