import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../src/util/limits.js';
import { prepareForSigning, element, toSerialized, serialize } from '../../src/xml/build.js';
import { descendants } from '../../src/xml/dom.js';
import { parseXml } from '../../src/xml/parse.js';
import { canonicalize } from '../../src/security/signing/canonicalize.js';
import { mustRun } from '../support/command.js';
import { NS } from '../support/xml.js';
import { documents, PREFIXES } from './tools/documents.js';
import { santuario } from './tools/java.js';

const RUNS = { seed: 20010315, numRuns: 1000 };
const INCLUSIVE = 'http://www.w3.org/TR/2001/REC-xml-c14n-20010315';
const parse = (xml: string) => parseXml(Buffer.from(xml), 'metadata', DEFAULT_LIMITS);

const character = fc.oneof(
  fc.constantFrom(...'&<>"\' \t\n\r\u0085\u2028\u2029\ufffd', ']]>', '&amp;'),
  fc.string({ unit: 'grapheme', minLength: 1, maxLength: 1 }),
);
const text = fc.string({ unit: character, maxLength: 6 });
const { built } = fc.letrec((tie) => ({
  built: fc
    .tuple(
      fc.constantFrom('saml:Issuer', 'samlp:Response', 'ds:KeyInfo', 'xenc:CipherData', 'xenc11:MGF', 'faultcode'),
      fc.dictionary(fc.constantFrom('ID', 'Id', 'index', 'InResponseTo', 'entityID', 'Version'), text),
      fc.array(fc.oneof({ maxDepth: 4 }, text, tie('built')), { maxLength: 3 }),
    )
    .map(([name, attributes, children]) => element(name, attributes, ...children)),
}));

test('the XML builder’s output equals Santuario’s exclusive canonical form', async () => {
  const property = fc.asyncProperty(built, async (root) => {
    expect(toSerialized(root).text).toBe(await santuario.canonicalize(serialize(root), 0, NS.exclusive));
  });
  await fc.assert(property, RUNS);
});

test('the XML builder’s output is still canonical after a child, such as a signature, is inserted', async () => {
  const property = fc.asyncProperty(built, built, fc.nat(3), async (root, child, position) => {
    const unsigned = prepareForSigning(root, position);
    const whole = unsigned.insert(child);
    expect(unsigned.canonical).toBe(await santuario.canonicalize(serialize(root), 0, NS.exclusive));
    expect(whole.text).toBe(await santuario.canonicalize(serialize(whole), 0, NS.exclusive));
  });
  await fc.assert(property, RUNS);
});

test.each([
  ['exclusive', true, fc.constant([])],
  ['exclusive with a PrefixList', true, fc.subarray(['#default', 'unused', ...PREFIXES], { minLength: 1 })],
  ['inclusive', false, fc.constant([])],
])(
  'canonicalisation of parsed XML, %s, equals Santuario’s for a document and each element in it',
  async (_, exclusive, lists) => {
    const property = fc.asyncProperty(documents, lists, fc.boolean(), async (xml, prefixes, comments) => {
      const uri = (exclusive ? NS.exclusive : INCLUSIVE) + (comments ? `${exclusive ? '' : '#'}WithComments` : '');
      const form = { exclusive, comments, prefixes };
      const elements = () => descendants(parse(xml));
      expect(canonicalize(elements()[0], form, true)).toBe(await santuario.canonicalize(xml, -1, uri, prefixes));
      for (const index of elements().keys())
        expect(canonicalize(elements()[index], form)).toBe(await santuario.canonicalize(xml, index, uri, prefixes));
    });
    await fc.assert(property, RUNS);
  },
);

// Santuario gets the next two cases wrong, so the generated documents leave them out.
test('a comment after an empty root element is kept, as in xmllint’s output', async () => {
  const xml = '<a/><!--after-->';
  const { stdout } = await mustRun('xmllint', ['--nonet', '--exc-c14n', '-'], { input: xml });
  expect(canonicalize(parse(xml), { exclusive: true, comments: true, prefixes: [] }, true)).toBe(stdout);
});

test('xml:lang comes from the nearest ancestor, as Canonical XML 2.4 says', () => {
  const apex = descendants(parse('<a xml:lang="en"><b xml:lang="fr"><c/></b></a>'))[2];
  expect(canonicalize(apex, { exclusive: false, comments: false, prefixes: [] })).toBe('<c xml:lang="fr"></c>');
});

test.each([true, false])(
  'the xml prefix is never declared, even on an element that uses it (exclusive: %s)',
  (exclusive) => {
    const xml = '<a><xml:b><xml:c></xml:c></xml:b></a>';
    expect(canonicalize(parse(xml), { exclusive, comments: false, prefixes: [] })).toBe(xml);
  },
);

test.each(['<!--<xml:b xmlns:xml="x"-->', '<?p <xml:b xmlns:xml="x"?>'])('the text in %s is kept as it is', (node) => {
  const xml = `<a>${node}</a>`;
  expect(canonicalize(parse(xml), { exclusive: true, comments: true, prefixes: [] })).toBe(xml);
});

// Signet verifies a Response and then the assertion in the same tree, so canonicalising must not modify the tree.
test('canonicalising an element does not affect a later canonicalisation of the same tree', async () => {
  const lists = fc.subarray(['#default', ...PREFIXES]);
  const property = fc.asyncProperty(documents, lists, async (xml, prefixes) => {
    const root = parse(xml);
    for (const apex of descendants(root)) canonicalize(apex, { exclusive: true, comments: false, prefixes });
    expect(canonicalize(root, { exclusive: false, comments: false, prefixes: [] })).toBe(
      await santuario.canonicalize(xml, 0, INCLUSIVE),
    );
  });
  await fc.assert(property, RUNS);
});
