import { isUtf8 } from 'node:buffer';
import { finished, pipeline } from 'node:stream/promises';
import { CsvError, parse } from 'csv-parse';
import type { IdRow, IdTable } from '../../federation/peers/template.js';
import { SignetError } from '../../util/errors.js';
import { inSlices } from '../../util/slices.js';
import { decodeText, detectEncoding } from '../../util/text.js';
import { illegalCharacterIn } from '../../util/xml-characters.js';
import { comparableName } from '../reading/suggest.js';

/** The names that each column may have, best first. The later ones are those of Shibboleth's shibpid table. */
const COLUMN_NAMES = {
  sp: ['sp', 'peerEntity'],
  user: ['user', 'localId', 'principalName'],
  value: ['value', 'persistentId'],
  idp: ['idp', 'localEntity'],
  deactivated: ['deactivationDate'],
};
const KNOWN_NAMES = Object.values(COLUMN_NAMES).flat().map(comparableName);

/** The index of each column, or -1 if the file lacks it, and the number of fields in a row. */
type Columns = Record<keyof typeof COLUMN_NAMES | 'count', number>;
const COLUMNS_WITHOUT_HEADER: Columns = { sp: 0, user: 1, value: 2, idp: -1, deactivated: -1, count: 3 };

/** How database clients write NULL. */
const NULL = /^(|null|\\N|\(null\)|\[null\]|<null>)$/i;
/** MySQL writes a date that was never set as zeros. */
const ZERO_DATE = /^0000-00-00/;
/** What a spreadsheet leaves of a value that it took for a formula or for a large number. */
const SPREADSHEET_DAMAGE = /^(#[A-Z/0]+[?!]|Err:\d+|\d[.,]\d+E\+\d+)$/;

/** No message quotes a user or a value, because the admin console shows these errors. */
const faultAt = (line: number, detail: string, fix: string): SignetError =>
  new SignetError('CONFIG_INVALID_VALUE', `Line ${line} ${detail}.`, { fix });

/** Returns the columns that a header names, or undefined if this first row is data. */
function columnsIn(fields: readonly string[], line: number): Columns | undefined {
  const names = fields.map(comparableName);
  if (fields.length === 3 && /[:./]/.test(fields[0] ?? '') && !names.some((name) => KNOWN_NAMES.includes(name)))
    return undefined;
  const fix = 'Begin the file with the header sp,user,value, and add deactivationDate if you need it.';
  const repeated = names.find((name, index) => KNOWN_NAMES.includes(name) && names.indexOf(name) < index);
  if (repeated) throw faultAt(line, `names the column "${repeated}" twice`, fix);
  // Ignoring a misspelt column would make its deactivated rows active again.
  const misspelt = names.findIndex((name) => /^(de|in)activ/.test(name) && !KNOWN_NAMES.includes(name));
  if (misspelt >= 0) throw faultAt(line, `has the unknown column "${fields[misspelt]}"`, 'Name it deactivationDate.');
  const indexOf = (column: keyof typeof COLUMN_NAMES, isRequired = false): number => {
    const index = COLUMN_NAMES[column].map((name) => names.indexOf(comparableName(name))).find((found) => found >= 0);
    if (index === undefined && isRequired)
      throw faultAt(line, `is not a header with the column ${COLUMN_NAMES[column].join(' or ')}`, fix);
    return index ?? -1;
  };
  return {
    sp: indexOf('sp', true),
    user: indexOf('user', true),
    value: indexOf('value', true),
    idp: indexOf('idp'),
    deactivated: indexOf('deactivated'),
    count: fields.length,
  };
}

function rowIn(fields: readonly string[], columns: Columns, line: number): IdRow {
  const [user = '', value = '', date = ''] = [fields[columns.user], fields[columns.value], fields[columns.deactivated]];
  // A row may leave out a final deactivationDate.
  const lacksOnlyDate = fields.length === columns.deactivated && fields.length === columns.count - 1;
  if (fields.length !== columns.count && !lacksOnlyDate)
    throw faultAt(
      line,
      `has ${fields.length} fields instead of ${columns.count}`,
      'Give every row the same columns, and put a field that contains the separator in double quotes.',
    );
  const isActive = NULL.test(date) || ZERO_DATE.test(date);
  if (!isActive && !/\d\D*\d/.test(date))
    throw faultAt(line, 'has a deactivationDate that is not a date', 'Write a date, or leave it empty.');
  if (!isActive) return { user, value, line, isActive };
  const missing =
    (!fields[columns.sp] && 'sp') ||
    (!user && 'user') ||
    (NULL.test(value) && 'value') ||
    (fields[columns.idp] === '' && 'idp');
  if (missing) throw faultAt(line, `has no ${missing}`, 'Complete the row, or remove it.');
  if (SPREADSHEET_DAMAGE.test(value))
    throw faultAt(
      line,
      'has a value that a spreadsheet has taken for a number or a formula',
      'Export the table again, and do not save it from a spreadsheet.',
    );
  if (illegalCharacterIn(value) || /[\r\n]/.test(`${fields[columns.sp]}${user}${value}`))
    throw faultAt(line, 'has a control character or a line break in a field', 'Remove it, and check the quotes.');
  return { user, value, line, isActive };
}

interface SpRows {
  readonly byUser: Map<string, IdRow>;
  readonly byValue: Map<string, IdRow>;
  /** The active rows by the form in which an SP compares their values, if that is not the value itself. */
  readonly byComparedValue?: Map<string, IdRow>;
}

/** An SP compares a subject-id or pairwise-id without regard to case, and a value without a scope gets one added. */
const comparedFormOf = (value: string): string => value.replace(/@.*/, '').toLowerCase();

function addRow({ byUser, byValue, byComparedValue }: SpRows, row: IdRow): void {
  const { user, value, line, isActive } = row;
  const withSameValue = byValue.get(value);
  if (isActive) {
    const withSameUser = byUser.get(user);
    if (withSameUser)
      throw faultAt(
        line,
        `is a duplicate of line ${withSameUser.line}: both are for the same SP and user`,
        'Remove one row, or give it a deactivationDate.',
      );
    const duplicate = byComparedValue?.get(comparedFormOf(value)) ?? withSameValue;
    if (duplicate?.isActive)
      throw faultAt(
        line,
        `has a duplicate of the value on line ${duplicate.line}, so two users would share one account at that SP`,
        'Remove one row, or give it another value.',
      );
    byUser.set(user, row);
    byComparedValue?.set(comparedFormOf(value), row);
  }
  if (isActive || !withSameValue) byValue.set(value, row);
}

/** Calls `onRow` for each row that is not empty. It parses in slices, so that a large file does not stall logins. */
async function readRows(bytes: Buffer, onRow: (fields: string[], line: number) => void): Promise<void> {
  // Plain UTF-8 is not copied, because copying tens of megabytes would stall logins too.
  const utf8 = !detectEncoding(bytes) && isUtf8(bytes) ? bytes : Buffer.from(decodeText(bytes));
  const start = utf8.toString('utf8', 0, 4096);
  // Excel reads the separator from a first line such as "sep=;". Otherwise the first separator in the file counts.
  const declared = /^"?sep=(.)"?[\r\n]/i.exec(start)?.[1];
  let lastLine = 0;
  const parser = parse({
    delimiter: declared ?? /[,;\t|]/.exec(start)?.[0] ?? ',',
    record_delimiter: ['\r\n', '\n', '\r'],
    relax_column_count: true,
    trim: true,
    // The option `trim` leaves the inside of a quoted field as it is.
    on_record: (fields: string[], { lines }) => {
      const line = lastLine + 1;
      lastLine = lines;
      if (fields.some((field) => field.trim()) && !(declared && line === 1)) onRow(fields, line);
      return null;
    },
  });
  try {
    await Promise.all([pipeline(inSlices(utf8), parser), finished(parser.resume())]);
  } catch (thrown) {
    if (!(thrown instanceof CsvError)) throw thrown;
    throw faultAt(
      lastLine + 1,
      'has a double quote that is misplaced or never closed',
      'Put the whole field in double quotes, and write a quote inside it twice.',
    );
  }
}

/**
 * Reads a CSV file of stored identifiers. It throws at the first fault, with its line. `isScoped` is true for a table
 * of subject-id or pairwise-id values.
 */
export async function parseIdTable(bytes: Buffer, isScoped = false): Promise<IdTable> {
  /** The rows by IdP and then by SP. The IdP is '' if the file has no such column. */
  const byIdp = new Map<string, Map<string, SpRows>>();
  let columns: Columns | undefined;
  await readRows(bytes, (fields, line) => {
    if (!columns) {
      columns = columnsIn(fields, line);
      if (columns) return;
      columns = COLUMNS_WITHOUT_HEADER;
    }
    const row = rowIn(fields, columns, line);
    const [idp = '', sp = ''] = [fields[columns.idp], fields[columns.sp]];
    const bySp = byIdp.get(idp) ?? new Map<string, SpRows>();
    const rows = bySp.get(sp) ?? {
      byUser: new Map(),
      byValue: new Map(),
      byComparedValue: isScoped ? new Map() : undefined,
    };
    byIdp.set(idp, bySp.set(sp, rows));
    addRow(rows, row);
  });
  // An export that failed often leaves an empty file, which would give every user a new identifier.
  if (!columns) throw faultAt(1, 'is empty', 'Export the table again. A table without rows still needs its header.');
  return {
    idps: [...byIdp.keys()].filter(Boolean),
    rowsFor: (idp, sp) => (byIdp.get(idp) ?? byIdp.get(''))?.get(sp),
  };
}
