import { expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../../src/util/limits.js';
import { parseUrl } from '../../../src/util/urls.js';
import { WorkBudget } from '../../../src/util/work-budget.js';
import { parseXml } from '../../../src/xml/parse.js';
import { spSite, tryLogin } from '../../support/flows.js';
import { MockIdp, samlAttribute } from '../../support/mock-peers.js';

const LONG_HOST = '例'.repeat(81);

test.each([
  `https://${LONG_HOST}/`,
  `HTTPS:${LONG_HOST}`,
  ` ht\ntps:\\/\t/${LONG_HOST}`,
  `//user@${LONG_HOST}`,
  `\\\\${LONG_HOST}`,
  `wss://${encodeURIComponent('例'.repeat(9))}`,
  `https://${'a'.repeat(301)}`,
])('a URL whose host is too long is not parsed: %j', (text) => {
  expect(URL.canParse(text, 'https://base.invalid')).toBe(true);
  expect(parseUrl(text, 'https://base.invalid')).toBeUndefined();
});

test.each([
  ['https://Bücher.example/', 'xn--bcher-kva.example'],
  [`https://${'u'.repeat(400)}@example.org/${LONG_HOST}?${LONG_HOST}`, 'example.org'],
  [`/${LONG_HOST}`, 'base.invalid'],
  ['https://[::1]:8443/', '[::1]'],
])('a URL whose host is short enough is parsed: %j', (text, hostname) =>
  expect(parseUrl(text, 'https://base.invalid').hostname).toBe(hostname),
);

test('the work budget depends on requestWorkPercent, and grows with messageBytes', async () => {
  const idp = new MockIdp('idp');
  const statement = samlAttribute('groups', ...Array.from({ length: 2000 }, (_, at) => `group ${at}`));
  const codeWith = async (limits) =>
    (await tryLogin(await spSite(idp, { server: { limits } }), (to) => idp.login(to, { statement }))).code;
  expect(await codeWith({ requestWorkPercent: 1 })).toBe('LIMIT_EXCEEDED');
  expect(await codeWith({ requestWorkPercent: 1, messageBytes: 20 * 2 ** 20 })).toBeUndefined();
});

test('an element may have a few empty CDATA sections, but not so many that parsing becomes quadratic', () => {
  const parse = (inner: string) => parseXml(Buffer.from(`<a>${inner}</a>`), 'message', DEFAULT_LIMITS);
  expect(parse(`<v>${'x<![CDATA[]]>'.repeat(8)}</v>`.repeat(20)).textContent).toBe('x'.repeat(160));
  expect(() => parse('x<![CDATA[]]>x<b></b>'.repeat(9))).toThrow('empty CDATA');
});

test('text nodes count against the work budget before the tree is built', () => {
  const parse = (inner: string) => {
    const budget = new WorkBudget({ ...DEFAULT_LIMITS, requestWorkPercent: 1 });
    return parseXml(Buffer.from(`<a>${inner.repeat(1000)}</a>`), 'message', DEFAULT_LIMITS, { budget });
  };
  expect(parse('<b></b>').childNodes).toHaveLength(1000);
  expect(() => parse('<b>x</b>x')).toThrow('ran out of work while parsing');
});
