import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../src/util/limits.js';
import { signetErrorOrRethrow } from '../../src/util/errors.js';
import { parseText, parseReadOnly } from '../../src/xml/parse.js';
import { MockSp } from '../support/mock-peers.js';
import { legalText, mutationsOf } from '../support/mutations.js';
import { escape } from '../support/xml.js';

const XML = 'http://www.w3.org/XML/1998/namespace';

function treeOf(node) {
  if (node.nodeType !== 1) return [node.nodeType, node.nodeValue];
  const named = ({ prefix, localName, namespaceURI }) => [prefix, localName, namespaceURI];
  return [
    node.tagName,
    named(node),
    Array.from(node.attributes, (one) => [one.name, named(one), node.getAttributeNode(one.name).value]),
    Array.from(node.childNodes, (child) => [child.parentNode === node, treeOf(child)]),
  ];
}

/**
 * Asserts that parseReadOnly gives the same tree or error as xmldom for each text. Returns how many texts the fast
 * parser read, how many fell back to xmldom, and how many were rejected.
 */
function compareWithXmldom(cases) {
  const counts = { plain: 0, xmldom: 0, refused: 0 };
  for (const [text, inherited = {}] of cases) {
    const parentContext = () => ({
      namespaces: Object.assign(Object.create(null), inherited),
      depth: 1,
      linesBefore: 0,
    });
    const outcomeOf = (parse) => {
      try {
        const root = parse();
        return { way: root.ownerDocument ? 'xmldom' : 'plain', result: treeOf(root) };
      } catch (thrown) {
        return { way: 'refused', result: signetErrorOrRethrow(thrown).problem };
      }
    };
    const { way, result } = outcomeOf(() => parseReadOnly(text, DEFAULT_LIMITS, parentContext()));
    expect(result, text).toEqual(outcomeOf(() => parseText(text, 'metadata', DEFAULT_LIMITS, parentContext())).result);
    counts[way]++;
  }
  return counts;
}

test('parseReadOnly gives the same tree or error as xmldom for generated XML', () => {
  const mostly = (usual, odd) =>
    fc.oneof({ weight: 25, arbitrary: fc.constantFrom(...usual) }, fc.constantFrom(...odd));
  const prefix = mostly(
    ['', '', 'a:', 'b:'],
    ['c:', 'xml:', 'xmlns:', '__proto__:', 'constructor:', ':', 'a:a:', 'é:'],
  );
  const local = mostly(['x', 'y', 'z', 'X', '_a.b-1'], ['xmlns', 'xml', 'XML', '1', '-', 'é', 'a', '__proto__']);
  const name = fc.tuple(prefix, local).map((parts) => parts.join(''));
  const text = fc.oneof(
    legalText.map(escape),
    mostly(
      ['\r\n', '\r', '\t\n', '&#9;&#xA;&#013;', '&#x1F600;&#65536;', '&amp;lt;', '&apos;&quot;', '/>', '\u0085\uFFFD'],
      [']]>', '&#X41;', '&nbsp;', '&', '<!--x-->', '<![CDATA[x]]>', '<?x?>', '"', "'"],
    ),
  );
  const declaration = fc.tuple(
    mostly(['xmlns', 'xmlns:a', 'xmlns:b', 'xmlns:c'], ['xmlns:xml', 'xmlns:xmlns', 'xmlns:__proto__', 'xmlns:']),
    mostly(['u:1', 'u:2', 'u:&#51;', ' u:1\n'], ['', XML, XML.replace('h', '&#104;'), 'http://www.w3.org/2000/xmlns/']),
  );
  const attribute = fc
    .tuple(
      mostly([' ', '\r\n\t'], ['', '\u0085']),
      fc.oneof(declaration, fc.tuple(name, text)),
      mostly(['='], [' = ', '']),
      fc.constantFrom('"', "'"),
    )
    .map(([space, [one, value], equals, quote]) => space + one + equals + quote + value + quote);
  const { element } = fc.letrec((tie) => ({
    element: fc
      .tuple(
        name,
        fc.array(attribute, { maxLength: 3 }),
        fc.array(fc.oneof({ maxDepth: 3 }, text, tie('element')), { maxLength: 3 }),
        mostly(['>'], [' >', 'x>', ' x>', '/>', '']),
      )
      .map(([tag, attributes, content, end]) =>
        content.length > 0
          ? `<${tag}${attributes.join('')}>${content.join('')}</${tag}${end}`
          : `<${tag}${attributes.join('')} /${end}`,
      ),
  }));
  const inherited = fc.constantFrom({ a: 'u:1', b: 'u:1' }, { '': 'u:0', a: 'u:1', b: 'u:2' }, { '': '', a: 'u:1' });
  const counts = compareWithXmldom(fc.sample(fc.tuple(element, inherited), 10_000));
  expect(Math.min(...Object.values(counts))).toBeGreaterThan(300);
});

test('parseReadOnly gives the same tree or error as xmldom for any mutation of an EntityDescriptor', () => {
  const entity = new MockSp('a').metadata();
  const counts = compareWithXmldom(fc.sample(mutationsOf(entity), 3000).map((bytes) => [bytes.toString().trimStart()]));
  expect(Math.min(...Object.values(counts))).toBeGreaterThan(50);
});
