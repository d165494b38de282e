import { expect, test } from 'vitest';
import { parseIdTable } from '../../../src/config/templates/id-table.js';

const SP = 'https://sp.example.org/sp';
const PLAIN = `sp,user,value\n${SP},jürgen,a+b/c=\n`;
const SHIBPID =
  'localEntity,peerEntity,persistentId,principalName,localId,peerProvidedId,creationDate,deactivationDate';
const shibpid = (noDate) =>
  `${SHIBPID}\nurn:idp,${SP},old,j,jürgen,,2019-01-01,2020-01-01 10:00:00\nurn:idp,${SP},a+b/c=,j,jürgen,,2020-01-01,${noDate}\nurn:other,${SP},x,j,jürgen,,2020-01-01,${noDate}\n`;
const read = (content) => parseIdTable(Buffer.from(content));

test.each([
  ['a BOM and CRLF', `\uFEFF${PLAIN.replaceAll('\n', '\r\n')}`],
  ['UTF-16 with tabs', Buffer.from(`\uFEFF${PLAIN.replaceAll(',', '\t')}`, 'utf16le')],
  ['quotes and semicolons', PLAIN.replace(/[^,\n]+/g, '"$&"').replaceAll(',', ';')],
  ['Excel’s separator line', `sep=;\r\n${PLAIN.replaceAll(',', ';')}`],
  ['spaces and empty rows', `\n${PLAIN.replaceAll(',', ' , ')},,\n\n`],
  ['another order and case', `VALUE,Note,User,SP\na+b/c=,"x, y",jürgen,${SP}`],
  ['no header', PLAIN.split('\n')[1]],
  ...['', 'NULL', '\\N', '0000-00-00 00:00:00'].map((noDate) => [`shibpid’s columns and "${noDate}"`, shibpid(noDate)]),
])('a table with %s is read', async (_, content) => {
  const { byUser } = (await read(content)).rowsFor('urn:idp', SP);
  expect([...byUser.values()]).toMatchObject([{ user: 'jürgen', value: 'a+b/c=' }]);
});

test.each([
  ['', 'Line 1 is empty'],
  ['service,login,id\n', 'Line 1 is not a header with the column sp'],
  ['sp,user,value,user\n', 'Line 1 names the column "user" twice'],
  ['sp,user,value,deactivated\n', 'Line 1 has the unknown column "deactivated"'],
  [`${PLAIN}\n${SP},jürgen,other`, 'Line 4 is a duplicate of line 2'],
  [`${PLAIN}${SP},bob,a+b/c=`, 'Line 3 has a duplicate of the value on line 2'],
  [`${PLAIN}${SP},bob`, 'Line 3 has 2 fields'],
  [`${PLAIN}${SP},bob,NULL`, 'Line 3 has no value'],
  [`${PLAIN}${SP},,b`, 'Line 3 has no user'],
  [`${PLAIN}${SP},bob,#NAME?`, 'Line 3 has a value that a spreadsheet'],
  [`${PLAIN}${SP},bob,a\u0001`, 'Line 3 has a control character'],
  [`${PLAIN}${SP},"bob,b\n${SP},carol,c\n`, 'Line 3 has a double quote'],
  [`sp,user,value,deactivationDate\n${SP},bob,b,no`, 'Line 2 has a deactivationDate that is not a date'],
  [Buffer.from(PLAIN, 'latin1'), 'Line 2 has bytes'],
])('a faulty table is refused with its line (%#)', (content, message) =>
  expect(read(content)).rejects.toThrow(message),
);

test('a table that is read in several slices loses no row', async () => {
  const rows = Array.from({ length: 30_000 }, (_, index) => `${SP},ü${index},v${index}\r\n`);
  const { byUser } = (await read(`sp,user,value\r\n${rows.join('')}`)).rowsFor('', SP);
  expect([byUser.size, byUser.get('ü29999')]).toMatchObject([30_000, { value: 'v29999', line: 30_001 }]);
});

test('white space inside a quoted user is kept, so that the row does not go to another user', async () => {
  const { byUser } = (await read(`sp,user,value\n${SP},"1 ",a\n${SP}, 2 ,b`)).rowsFor('urn:idp', SP);
  expect([...byUser.keys()]).toEqual(['1 ', '2']);
});

test.each(['ABC', 'abc@example.org'])('in a table of scoped identifiers, %s is a duplicate of abc', async (value) => {
  const bytes = Buffer.from(`sp,user,value\n${SP},1,abc\n${SP},2,${value}`);
  await expect(parseIdTable(bytes, true)).rejects.toThrow('Line 3 has a duplicate of the value on line 2');
  expect((await parseIdTable(bytes)).rowsFor('urn:idp', SP).byUser.size).toBe(2);
});
