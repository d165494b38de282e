import { Environment } from '@marcbachmann/cel-js';
import { describe, expect, test } from 'vitest';
import { compileCondition, compileValues } from '../../../src/federation/rules/expression.js';
import { run, signet, MAIN } from '../../support/command.js';
import { idpAndSp, Site } from '../../support/site.js';

const evaluateRule = (source, user = {}) =>
  compileValues(source).evaluate({ user, userId: 'maria', peerId: 'urn:peer' }, '"x"');
const groups = (count, length = 30) => Array.from({ length: count }, (_, at) => `aws-${at}`.padEnd(length, 'x'));

test.each([
  ["userId + '@' + peerId", ['maria@urn:peer']],
  ['user.missing + user["also missing"] + user.constructor + user.__proto__', []],
  ["''", []],
  ['[]', []],
  [
    "['𠮷田'.substring(0, 1), string('😀x😀x'.indexOf('x', 2)), string('😀x😀x'.lastIndexOf('x', 2))]",
    ['𠮷', '3', '1'],
  ],
  ["'😀a'.split('') + 'a,b,c'.split(',', 2) + 'a'.split(',', 0)", ['😀', 'a', 'a', 'b,c']],
  [
    "[has(user.a), has(user.none), has(user.missing), 'missing' in user].map(b, string(b))",
    ['true', 'false', 'false', 'false'],
  ],
  ["['\\u212Aim É'.lowerAscii(), 'ſam'.upperAscii()]", ['\u212Aim É', 'ſAM']],
  [
    "['a.b.c'.replace('.', '$&'), 'a.b.c'.replace('.', '', 1), 'ab'.replace('', '-'), 'a😀'.charAt(1)]",
    ['a$&b$&c', 'ab.c', '-a-b-', '😀'],
  ],
  ["[matches('abc', 'b'), 'abc'.matches('^b'), 'ÄB'.matches('(?i)äb')].map(b, string(b))", ['true', 'false', 'true']],
])('%s gives the expected values', (source, expected) => {
  expect(evaluateRule(source, { a: ['1'], none: [] })).toEqual(expected);
});

test.each([
  'string((1 + 2) * 3 - -4 % 3 - (5 - 2))',
  'string(!(true && false) || false == true)',
  "(size(user.a) > 1 ? false : true) ? 'x' : size(user.a) == 2 ? 'y' : 'z'",
  `[r'\\d"', """a'b""", 'it\\'s', ('x')] // a comment`,
  "user.a.map(x, x != 'b', x + x).map(x, {'k': x}.k)",
  'user.a.map(x, user.a.join(x).split(x.substring(0, 1), 2)[0])',
  "string(user.a.exists(x, user.a[size(x) - 1] == 'b' || user.a[9] == x) && user.a.exists_one(x, x.indexOf('c', 0) == 0))",
  "cel.bind(x, user.a[0], cel.bind(x, x + '!', bytes(x).base64()))",
  "user.filter(k, k.contains('a'))",
])('work metering does not change the result of %s', (source) => {
  const user = { a: ['b', 'cd'] };
  const plain = new Environment().registerVariable('user', 'map<string, list<string>>');
  expect(evaluateRule(source, user)).toEqual([plain.evaluate(source, { user })].flat());
});

test.each([
  ['user.mail +', /at its end/],
  ['usr.mail', /Unknown variable: usr, at character 1/],
  ['user.mail.lowerAscii()', /no matching overload/],
  ['size(user.mail)', /must give a string or a list of strings, but gives int/],
  ["user.a.filter(x, x.matches('(?=a)'))", /RE2 cannot take this pattern.*character 28/],
  ['user.a.filter(x, x.matches(userId))', /must be written out/],
  ['user.a.filter(x, matches(x, userId))', /must be written out/],
  ["{'prototype': 'x'}[userId]", /cannot have this key/],
  ['user.a.map(user, user)', /name is taken/],
  ['string(signet_refund(1))', /cannot be used/],
  ["user.a.map(x, x.signet_matches(x) ? 'a' : 'b')", /cannot be used/],
  ["string(duration(userId) > duration('1s'))", /duration\(\) cannot be used/],
])('%s is refused at compile time', (source, message) => {
  expect(() => compileValues(source)).toThrow(message);
});

test('a result of the wrong type is refused at compile time, or at run time if the type is dynamic', () => {
  expect(() => compileCondition('user.groups')).toThrow(/true or false/);
  expect(() => compileCondition('dyn(userId)').evaluate({ user: {}, userId: 'true', peerId: '' }, 'access')).toThrow(
    /true or false/,
  );
  expect(() => evaluateRule('dyn([1])')).toThrow(/did not give a string/);
});

test('an evaluation error names the rule, and contains none of the user’s values', () => {
  expect(() => evaluateRule("{'a': 'b'}[user.mail[0]]", { mail: ['secret'] })).toThrow(
    /^The rule for "x" failed: no such key\.$/,
  );
});

describe('the work limit of a rule', () => {
  const user = { groups: groups(10_000), long: ['a'.repeat(500_000)], half: [`${'a'.repeat(250_000)}b`] };
  const doubled = `cel.bind(x, userId, ${'cel.bind(x, x + x, '.repeat(40)}x${')'.repeat(41)}`;

  test('allows filtering and mapping 10,000 groups', () => {
    expect(
      evaluateRule("user.groups.filter(g, g.matches('^aws-[0-9]+')).map(g, g.substring(4).upperAscii())", user),
    ).toHaveLength(10_000);
  });

  test('allows a map of 400 entries, or a chain of 400 comparisons', () => {
    const table = groups(400).map((name) => `'${name}': 'x'`);
    expect(evaluateRule(`cel.bind(t, {${table}}, user.groups.map(g, g in t, t[g]))`, user)).toHaveLength(400);
    expect(evaluateRule(`string(${Array(400).fill("userId == 'x'").join(' || ')})`)).toEqual(['false']);
  });

  test('is not exceeded by a regexp that would be exponential in a backtracking engine', () => {
    expect(evaluateRule("user.half.filter(x, x.matches('^(a+)+$'))", user)).toEqual([]);
  });

  test.each([
    'user.groups.filter(a, user.groups.exists(b, a + b == userId))',
    "user.groups.filter(a, 'none' in user.groups)",
    "user.groups.exists(a, user.groups.exists(b, a == b + 'x')) || true ? 'passed over' : ''",
    "user.groups.filter(g, user.missing[0] == 'errors are passed over' || true)",
    'string(user.groups.exists(g, user.missing[0] == g) || true)',
    'string(user.long[0].lastIndexOf(user.half[0]))',
    'user.groups.join(user.long[0])',
    "user.long[0].replace('a', user.long[0])",
    "user.long.filter(x, x.matches('(a|b)*a(a|b){40}c'))",
    'user.long + user.long + user.long',
    doubled,
  ])('is exceeded by %s', (source) => {
    expect(() => evaluateRule(source, user)).toThrow(/more work than a rule may take/);
    expect(evaluateRule('userId')).toEqual(['maria']);
  });
});

test('signet check reports the property and line of each invalid rule', async () => {
  const attributes = [
    { name: 'a', expression: 'user.a[' },
    { name: 'b', from: 'b', expression: 'userId' },
    { name: 'c', type: 'integer', value: 'x' },
  ];
  const more = {
    template: { attributes, nameId: { expression: '1' } },
    spPeer: { accessRule: 'userId' },
    idpPeer: { attributes: [{ name: 'a', expression: 'a' }] },
  };
  const { folder } = await Site.create(idpAndSp(more));
  const { problems } = (await signet(['check', '--json', '--config', folder.root])).json();
  const lines = folder.read('main.json').split('\n');
  expect(
    problems.map(({ property, code, line }) => [property, code, /"(\w+)"/.exec(lines[line - 1])[1]]).toSorted(),
  ).toEqual([
    ['accessRule', 'RULE_INVALID', 'accessRule'],
    ['attributes[0].expression', 'RULE_INVALID', 'expression'],
    ['attributes[0].expression', 'RULE_INVALID', 'expression'],
    ['attributes[1].expression', 'CONFIG_INVALID_VALUE', 'expression'],
    ['attributes[2].value', 'CONFIG_INVALID_VALUE', 'value'],
    ['nameId.expression', 'RULE_INVALID', 'expression'],
  ]);
});

test.each([
  [undefined, false],
  ['true', true],
])('with the accessRule %s, the CEL library is loaded: %s', async (accessRule, isLoaded) => {
  const { folder } = await Site.create(idpAndSp({ spPeer: { accessRule } }));
  const { status, stderr } = await run(process.execPath, [MAIN, 'check', '--config', folder.root], {
    env: { NODE_DEBUG: 'module,esm' },
  });
  expect([status, stderr.includes('cel-js')]).toEqual([0, isLoaded]);
});

describe('a conversion follows the CEL specification', () => {
  const converted = (expression, value) => evaluateRule(`string(${expression})`, { v: [value] });

  test.each([
    ['int(user.v[0])', '-42', '-42'],
    ['int(user.v[0])', '+7', '7'],
    ['int(user.v[0])', `${'0'.repeat(30)}9`, '9'],
    ['int(user.v[0])', '-9223372036854775808', '-9223372036854775808'],
    ['uint(user.v[0])', '18446744073709551615', '18446744073709551615'],
    ['int(uint(user.v[0]))', '5', '5'],
    ['int(-1.9)', '', '-1'],
    ['bytes(user.v[0])', 'é', 'é'],
  ])('%s of %j is %s', (expression, value, expected) => expect(converted(expression, value)).toEqual([expected]));

  test.each([
    ...['', ' ', '0b1', '0o7', '0X1F', '1e3', '1.0', '1_0', '٣', '9223372036854775808'].map((text) => [
      'int(user.v[0])',
      text,
    ]),
    ...['', '-0', '0b1', '18446744073709551616'].map((text) => ['uint(user.v[0])', text]),
    ['int(dyn(user.v[0]))', ''],
    ['int(uint(user.v[0]))', '9223372036854775808'],
    ['int(1e19)', ''],
    ['uint(-0.5)', ''],
    ['bool(user.v[0])', 'yes'],
    ["b'\\xff'", ''],
    ["b'\\xff'.string()", ''],
  ])('%s of %j fails the rule', (expression, value) =>
    expect(() => converted(expression, value)).toThrow(expect.objectContaining({ code: 'RULE_FAILED' })),
  );
});
