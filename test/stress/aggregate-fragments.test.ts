import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../src/util/limits.js';
import { signetErrorOrRethrow } from '../../src/util/errors.js';
import { splitIntoEntities, loadMetadata } from '../../src/federation/metadata/load.js';
import { AggregateReader, readMetadata } from '../../src/federation/metadata/read.js';
import { parseXml } from '../../src/xml/parse.js';
import { ParsedOutline } from '../../src/xml/large-document/parsed-outline.js';
import { FragmentCanonicalizer } from '../../src/security/signing/large-document/fragments.js';
import { streamCanonicalForm } from '../../src/security/signing/large-document/stream.js';
import { canonicalize } from '../../src/security/signing/canonicalize.js';
import { fastExclusiveC14n } from '../../src/security/signing/large-document/fast-exclusive.js';
import { key } from '../support/keys.js';
import { aggregate, MockIdp, MockSp, samlAttribute } from '../support/mock-peers.js';
import { legalText, mutationsOf } from '../support/mutations.js';
import { ENVELOPED, escape, instant, NS, signXml } from '../support/xml.js';

const INCLUSIVE = 'http://www.w3.org/TR/2001/REC-xml-c14n-20010315';

describe('canonicalising an aggregate', () => {
  const PREFIXES = ['a', 'b', 'B', 'constructor', 'é'];
  const prefix = fc.constantFrom('', ...PREFIXES.map((one) => `${one}:`));
  const value = fc.oneof(legalText.map(escape), fc.constantFrom('>', "'", '/>', '\r\n', '?>'));
  const declaration = fc
    .tuple(
      fc.constantFrom('xmlns', ...PREFIXES.map((one) => `xmlns:${one}`)),
      fc.constantFrom('u:1', 'u:2', 'u:&amp;', 'u:ř'),
    )
    .chain((pair) => fc.constantFrom(pair, pair, ['xmlns', '']));
  const plain = fc.tuple(fc.constantFrom('x', 'y', 'xml:lang', 'xml:base', 'a:p', 'b:q', 'B:r', 'é:s'), value);
  const attributes = fc.array(fc.oneof(declaration, plain), { maxLength: 4 }).map(Object.fromEntries);
  const tag = (name, given, content = '', around = {}) => {
    const all = Object.entries({ ...around, ...given })
      .map(([one, text]) => ` ${one}="${text}"`)
      .join('');
    return content ? `<${name}${all}>${content}</${name}\n>` : `<${name}${all}/>`;
  };
  const other = fc.oneof(
    legalText.map(escape),
    fc.constantFrom(
      '\r\n',
      '\r',
      '<!--<EntityDescriptor>-->',
      '<![CDATA[</EntityDescriptor>&]]>',
      '<?pi <EntityDescriptor> ?>',
      '<?pi?>',
    ),
  );
  const { content } = fc.letrec((tie) => ({
    content: fc
      .array(fc.oneof({ maxDepth: 4 }, other, tie('element'), tie('element')), { maxLength: 4 })
      .map((parts) => parts.join('')),
    element: fc
      .tuple(
        prefix,
        fc.constantFrom('EntitiesDescriptor', 'EntityDescriptor', 'EntityDescriptor', 'Extensions'),
        attributes,
        tie('content'),
      )
      .map(([before, name, given, inner]) => tag(before + name, given, inner)),
  }));
  const declared = Object.fromEntries(PREFIXES.map((one) => [`xmlns:${one}`, 'u:0']));
  const outside = fc.constantFrom('', '<?style sheet?>', '\n<!--x-->');
  const document = fc
    .tuple(outside, prefix, attributes, content, outside)
    .map(([first, before, given, inner, last]) =>
      Buffer.from(first + tag(`${before}EntitiesDescriptor`, given, inner, declared) + last),
    );
  const form = fc.record({
    exclusive: fc.boolean(),
    comments: fc.constant(false),
    prefixes: fc.subarray(['a', 'é', '#default']),
    version11: fc.boolean(),
  });
  const parse = (bytes) => parseXml(bytes, 'metadata', DEFAULT_LIMITS);

  test.each([
    ['from a tree', false],
    ['as a stream', true],
  ])('fragment by fragment, %s, matches xml-crypto’s output for the whole document', async (_, isStreamed) => {
    let fragmentCount = 0;
    const expectSameOutput = async (source, settings, wholeDocument) => {
      const { bytes, outline, fragments } = await splitIntoEntities(source);
      const parsedOutline = new ParsedOutline(outline, DEFAULT_LIMITS);
      const written = [];
      const writer = new FragmentCanonicalizer(
        { root: parsedOutline.root, placeholder: outline.placeholder, wholeDocument },
        settings,
        DEFAULT_LIMITS,
        (text) => written.push(text),
      );
      for (const { start, end } of fragments)
        if (isStreamed) {
          streamCanonicalForm(bytes.subarray(start, end), parsedOutline.nextParent(), settings, (text) =>
            writer.write(text),
          );
          writer.endFragment();
        } else
          writer.add(
            parsedOutline.parse(bytes.subarray(start, end), parsedOutline.nextParent(), { needsDom: writer.needsDom }),
          );
      fragmentCount += fragments.length;
      expect(written.join('')).toBe(canonicalize(parse(source), settings, wholeDocument));
    };
    await fc.assert(fc.asyncProperty(document, form, fc.boolean(), expectSameOutput), { numRuns: 600 });
    expect(fragmentCount).toBeGreaterThan(400);
  });

  test('with fastExclusiveC14n matches xml-crypto’s output for every element', () => {
    const exclusiveC14n = { exclusive: true, comments: false, prefixes: [] };
    const expectSameOutput = (source) => {
      for (const node of Array.from(parse(source).ownerDocument.getElementsByTagName('*')))
        expect(fastExclusiveC14n(node)).toBe(canonicalize(node, exclusiveC14n));
    };
    fc.assert(fc.property(document, expectSameOutput), { numRuns: 400 });
  });
});

describe('reading an aggregate in fragments', () => {
  const signer = key('federation');
  const options = (more = {}) => ({
    signers: [signer.certificate.summary.base64],
    legacy: [],
    limits: DEFAULT_LIMITS,
    ...more,
  });
  const sign = (xml, more = {}) => signXml(xml, 'EntitiesDescriptor', signer, { location: 'prepend', ...more });
  const entity = (Peer, name) => new Peer('idp', { entityId: `urn:${name}` }).metadata();
  const category = `<md:Extensions><EntityAttributes xmlns="urn:oasis:names:tc:SAML:metadata:attribute" xmlns:saml="${NS.saml}">${samlAttribute('kind', 'ř')}</EntityAttributes></md:Extensions>`;
  const unsigned = aggregate(
    [
      entity(MockIdp, 'a'),
      '\n<!-- between -->\n',
      aggregate([entity(MockSp, 'b'), category, entity(MockSp, 'a')], { validUntil: instant(600) }),
      aggregate([entity(MockSp, 'passed over')], { validUntil: 'never' }),
      `<EntitiesDescriptor xmlns="urn:other">${entity(MockSp, 'foreign')}</EntitiesDescriptor>`,
    ],
    { ID: '_all', validUntil: instant(6000) },
  );

  async function readInFragments(source, settings) {
    const { bytes, outline, fragments } = await splitIntoEntities(source);
    const reading = new AggregateReader(outline, settings);
    const entities = fragments.flatMap(({ start, end, linesBefore }) =>
      reading.add(bytes.subarray(start, end), linesBefore),
    );
    const rest = reading.finish();
    return { ...rest, entities: [...entities, ...rest.entities] };
  }
  const outcomeOf = async (read) => {
    try {
      const document = await read();
      return { ...document, warnings: document.warnings.map(({ message }) => message).toSorted() };
    } catch (thrown) {
      return signetErrorOrRethrow(thrown).problem;
    }
  };
  const readBothWays = (bytes, settings = options()) =>
    Promise.all([outcomeOf(() => readMetadata(bytes, settings)), outcomeOf(() => readInFragments(bytes, settings))]);

  test.each([
    ['signed', () => sign(unsigned), {}],
    [
      'signed with inclusive canonicalisation and an empty Reference URI',
      () => sign(unsigned, { reference: { transforms: [ENVELOPED, INCLUSIVE], isEmptyUri: true } }),
      {},
    ],
    ['unsigned', () => unsigned, { signers: [] }],
  ])('matches reading it whole, for any mutation of an aggregate that is %s', async (_, make, more) => {
    const validXml = make();
    const counts = { accepted: 0, refused: 0 };
    const [expected] = await readBothWays(Buffer.from(validXml), options(more));
    expect(expected.entities).toMatchObject([
      { entityId: 'urn:a' },
      { entityId: 'urn:b', sp: { entityAttributes: { kind: ['ř'] } } },
    ]);
    for (const bytes of [Buffer.from(validXml), ...fc.sample(mutationsOf(validXml), 500)]) {
      const [whole, fragmented] = await readBothWays(bytes, options(more));
      // When a document has several errors, the two readers may report different ones first.
      expect(fragmented).toEqual(whole.code ? expect.objectContaining({ code: expect.any(String) }) : whole);
      counts[whole.code ? 'refused' : 'accepted']++;
    }
    expect(Math.min(counts.accepted, counts.refused)).toBeGreaterThan(5);
  });

  test.each([
    ['UTF-16', (xml) => Buffer.from(`\uFEFF${xml}`, 'utf16le')],
    ['UTF-8 with a byte-order mark', (xml) => Buffer.from(`\uFEFF<?xml version="1.0"?>\r\n${xml}`)],
    [
      'ISO-8859-2',
      (xml) => Buffer.from(`<?xml version="1.0" encoding="ISO-8859-2"?>${xml.replace('ř', '\xF8')}`, 'latin1'),
    ],
  ])('matches reading it whole when the encoding is %s', async (_, encode) => {
    const [whole, fragmented] = await readBothWays(encode(sign(unsigned)));
    expect([fragmented, whole.entities.length]).toEqual([whole, 2]);
  });

  const lines = unsigned.replaceAll('><', '>\n<');
  const limited = (limits) => ({ signers: [], limits: { ...DEFAULT_LIMITS, ...limits } });

  test.each([
    ['a changed entity', sign(unsigned).replace('urn:b', 'urn:c'), {}, /digest/],
    [
      'a changed entity that entityIds excludes',
      sign(unsigned).replace('urn:b', 'urn:c'),
      { entityIds: ['urn:a'] },
      /digest/,
    ],
    ['no signature', unsigned, {}, /not signed/],
    ['malformed XML inside an EntityDescriptor', lines.replace('urn:b', 'urn:&'), { signers: [] }, /^Line [1-9]\d /],
    [
      'malformed XML after the last EntityDescriptor',
      lines.replace(/<\/md:EntitiesDescriptor>$/, '&$&'),
      { signers: [] },
      /^Line [1-9]\d+ /,
    ],
    ['a byte that is not UTF-8', Buffer.from(lines.replace('ř', '\xFF'), 'latin1'), { signers: [] }, /^Line [1-9]\d /],
    [
      'a large attribute that many entities inherit',
      aggregate([category.replace('ř', 'x'.repeat(20_000)), aggregate(Array(10).fill('<md:EntityDescriptor/>'))]),
      limited({ metadataBytes: 100_000 }),
      /inherit/,
    ],
  ])('reports the same error as reading it whole, for %s', async (_, xml, more, message) => {
    const [whole, fragmented] = await readBothWays(Buffer.from(xml), options(more));
    expect([fragmented, whole.message]).toEqual([whole, expect.stringMatching(message)]);
  });

  test('counts the enclosing EntitiesDescriptors towards an entity’s elementDepth', async () => {
    const { warnings } = await readInFragments(Buffer.from(unsigned), options(limited({ elementDepth: 7 })));
    expect(warnings.map(({ message }) => message)).toContainEqual(expect.stringMatching(/^urn:b: .*elementDepth/));
  });

  test.each([
    ['entities that are parsed into a tree', 50, {}],
    ['entities that are streamed', 50, { elementDepth: 8 }],
  ])('rejects a canonical form that exceeds the size limit only in total, for %s', async (_, count, limits) => {
    const deep = `${'<md:a>'.repeat(10)}${'</md:a>'.repeat(10)}`;
    const wide = `<md:EntityDescriptor>${'<x:a/>'.repeat(count)}${deep}</md:EntityDescriptor>`;
    const xml = sign(aggregate([], { ID: '_all', 'xmlns:x': 'u'.repeat(900) })).replace(
      /<\/md:EntitiesDescriptor>$/,
      `${wide.repeat(20)}$&`,
    );
    const settings = options({ limits: limited({ metadataBytes: 100_000, ...limits }).limits });
    await expect(readInFragments(Buffer.from(xml), settings)).rejects.toThrow('canonical form');
  });

  test.each([
    ['levels', '<a>'.repeat(250_001) + '</a>'.repeat(250_001)],
    ['attributes', `<a${Array.from({ length: 250_001 }, (_, at) => ` a${at}=""`).join('')}/>`],
    ['namespace', `<a xmlns="${'u'.repeat(8193)}"/>`],
  ])('rejects an entity whose %s would take unbounded memory or time', async (what, inner) => {
    const xml = aggregate([`<md:EntityDescriptor>${inner}</md:EntityDescriptor>`]);
    await expect(loadMetadata(Buffer.from(xml), options({ signers: [] }))).rejects.toThrow(what);
  });

  test('rejects a huge root start tag that would be canonicalised again for each of many entities', async () => {
    const xml = sign(unsigned, { reference: { transforms: [ENVELOPED, INCLUSIVE] } })
      .replace(' ID=', ` Name="${'x'.repeat(50_000)}"$&`)
      .replace('<!-- between -->', '<md:EntityDescriptor/>'.repeat(10));
    await expect(
      readInFragments(Buffer.from(xml), options({ limits: limited({ metadataBytes: 100_000 }).limits })),
    ).rejects.toThrow('start tags');
  });

  test('gives the same warning as reading it whole, for certificates in the wrong namespace', async () => {
    const misplaced = '<X509Certificate xmlns="urn:one"/><a><X509Certificate/></a>';
    const xml = unsigned.replace(/<(\w+:)?X509Data[^]*?X509Data>/, misplaced);
    const [whole, fragmented] = await readBothWays(Buffer.from(xml), options({ signers: [] }));
    expect([fragmented, whole.warnings.join()]).toEqual([whole, expect.stringContaining('namespace urn:one')]);
  });

  test('includes a huge text node inside an entity in the digest', async () => {
    const forged = Buffer.from(sign(unsigned).replace('</md:IDPSSODescriptor>', `${'>'.repeat(5_000_000)}$&`));
    await expect(loadMetadata(forged, options())).rejects.toMatchObject({ code: 'DIGEST_MISMATCH' });
  });

  test('rejects a huge text node between entities before digesting it, unless entityMetadataBytes allows it', async () => {
    const forged = Buffer.from(sign(unsigned).replace('<!-- between -->', `${'>'.repeat(5_000_000)}$&`));
    await expect(loadMetadata(forged, options())).rejects.toMatchObject({ code: 'LIMIT_EXCEEDED' });
    const { limits } = limited({ entityMetadataBytes: 10_000_000 });
    await expect(loadMetadata(forged, options({ limits }))).rejects.toMatchObject({ code: 'DIGEST_MISMATCH' });
  });

  test('does not search a KeyDescriptor with many elements for a misplaced certificate', async () => {
    const xml = unsigned.replace(/<(\w+:)?X509Data[^]*?X509Data>/, '<X509Certificate/>'.repeat(100));
    const [{ warnings }] = await readBothWays(Buffer.from(xml), options({ signers: [] }));
    expect(warnings.join()).toContain('It has no X509Certificate');
  });

  test('rejects more than 250,000 fragments', () =>
    expect(loadMetadata(Buffer.from(aggregate(['<md:EntityDescriptor/>'.repeat(250_001)])), options())).rejects.toThrow(
      'more than 250000',
    ));

  test('loads one large EntityDescriptor without an aggregate on the worker thread too', async () => {
    const xml = Buffer.from(entity(MockIdp, 'a').replace('><', `>${' '.repeat(200_000)}<`));
    expect(await loadMetadata(xml, options({ signers: [] }))).toEqual(readMetadata(xml, options({ signers: [] })));
  });
});
