import fc from 'fast-check';
import { SignetError } from '../../src/util/errors.js';
import { nameId } from './mock-peers.js';

fc.configureGlobal({ seed: 1, numRuns: 200 });

const codePoint = (min, max) => fc.integer({ min, max }).map((code) => String.fromCodePoint(code));
/** Generates strings of legal XML characters, favouring those that need escaping or normalisation. */
export const legalText = fc.string({
  unit: fc.oneof(
    fc.constantFrom(...'<>&"\' \t\r\n\u0085\u2028\uFFFD', ']]>', '&amp;', '\r\n'),
    codePoint(0x20, 0xd7ff),
    codePoint(0xe000, 0xfffd),
    codePoint(0x10000, 0x10ffff),
  ),
});

/** Returns the result of `step`, or undefined if it throws a SignetError. Any other error fails the test. */
export function unlessRefused(step) {
  try {
    return step();
  } catch (error) {
    if (error instanceof SignetError) return undefined;
    throw error;
  }
}

const SNIPPETS = [
  '<!--x-->',
  '<!--',
  '-->',
  '<![CDATA[',
  ']]>',
  '<![CDATA[x]]>',
  '<?x y?>',
  '&#x41;',
  '&#0;',
  '&',
  '<',
  '>',
  '"',
  ' ',
  '\n',
  '\0',
  'x',
  ' ID="_x"',
  ' xmlns="u"',
  ' xmlns:saml="u"',
  ' xmlns:x=""',
  '<x/>',
  '<x:y/>',
  '</x>',
  nameId('mallory'),
];

/**
 * Generates copies of an XML text with up to three deletions, insertions or duplications. Half of the edits are at tag
 * boundaries.
 */
export function mutationsOf(text) {
  const boundaries = [...text.matchAll(/[<>]/g)].map(({ 0: bracket, index }) => index + Number(bracket === '>'));
  const position = fc.oneof(fc.nat(text.length), fc.constantFrom(...boundaries));
  const insertion = fc.oneof(
    fc.constantFrom('', ...SNIPPETS),
    fc.tuple(position, position).map(([from, to]) => text.slice(from, to)),
  );
  const edits = fc.array(fc.tuple(position, fc.constantFrom(0, 0, 0, 1, 5, 40), insertion), {
    minLength: 1,
    maxLength: 3,
  });
  return edits.map((list) =>
    Buffer.from(
      list.reduce((result, [at, cut, insert]) => result.slice(0, at) + insert + result.slice(at + cut), text),
    ),
  );
}

/** Generates copies of `bytes` in which up to three bytes are overwritten. */
export const byteMutationsOf = (bytes) =>
  fc
    .array(fc.tuple(fc.nat(bytes.length - 1), fc.oneof(fc.constantFrom(0, 0x30, 0x80, 0x84, 0xff), fc.nat(255))), {
      minLength: 1,
      maxLength: 3,
    })
    .map((edits) => edits.reduce((copy, [at, byte]) => copy.fill(byte, at, at + 1), Buffer.from(bytes)));
