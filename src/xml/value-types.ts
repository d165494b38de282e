const DATE_TIME =
  /^(\d{4})-(0[1-9]|1[0-2])-(\d\d)T(?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d(?:\.\d+)?(?:Z|[+-](?:(?:0\d|1[0-3]):[0-5]\d|14:00))?$/;

function isDateTime(text: string): boolean {
  // If the text does not match, the year defaults to 0, which is rejected below.
  const [, year = 0, month = 0, day = 0] = DATE_TIME.exec(text)?.map(Number) ?? [];
  // The day exists if Date.UTC does not roll it over into the next month. Date.UTC would read a year below 100 as 19xx.
  // Leap years repeat every 400 years, so an equivalent year is used.
  return year > 0 && new Date(Date.UTC(2000 + (year % 400), month - 1, day)).getUTCDate() === day;
}

/** The supported XML Schema types, each with a test of its lexical form. */
export const VALUE_TYPES = {
  string: (): boolean => true,
  integer: (text: string): boolean => /^[+-]?\d+$/.test(text),
  boolean: (text: string): boolean => /^(?:true|false|1|0)$/.test(text),
  dateTime: isDateTime,
  // A URI has no illegal character, malformed percent escape or second "#". A colon before any "/", "?" or "#" must end
  // a valid scheme.
  anyURI: (text: string): boolean =>
    !/[\s<>"{}|\\^`]|%(?![\da-f]{2})|#[^#]*#/i.test(text) &&
    (!/^[^/?#:]*:/.test(text) || /^[a-z][a-z\d+.-]*:/i.test(text)),
  base64Binary: (text: string): boolean => Buffer.from(text, 'base64').toString('base64') === text,
} as const;

export type ValueType = keyof typeof VALUE_TYPES;
