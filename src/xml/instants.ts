import { SignetError } from '../util/errors.js';
import { attribute, type Element, requiredAttribute, trimXml } from './dom.js';

const DATE_TIME = /^(\d{4}-\d\d-(\d\d))T\d\d:\d\d:\d\d(?:\.\d+)?(Z|[+-]\d\d:\d\d)?$/;

/**
 * Parses an xs:dateTime. A value without a time zone is read as UTC, which SAML requires anyway (SAML core section
 * 1.3.3). Returns milliseconds since the epoch, or undefined if the text is invalid.
 */
export function parseInstant(text: string): number | undefined {
  const [, date = '', day = '', zone] = DATE_TIME.exec(text) ?? [];
  const time = date ? Date.parse(zone ? text : `${text}Z`) : NaN;
  // Date.parse rolls 30 February over into March, so a day above 28 is checked against the parsed date.
  return Number.isNaN(time) || (day > '28' && new Date(date).getUTCDate() !== Number(day)) ? undefined : time;
}

export function requiredInstant(node: Element, name: string): number {
  const text = requiredAttribute(node, name);
  const time = parseInstant(trimXml(text));
  if (time !== undefined) return time;
  throw new SignetError('MESSAGE_INVALID', `${node.localName}’s ${name} is not a date and time.`, { received: text });
}

export function optionalInstant(node: Element, name: string): number | undefined {
  return attribute(node, name) === undefined ? undefined : requiredInstant(node, name);
}
