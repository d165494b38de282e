import fc from 'fast-check';

// These values sort differently by code point than by locale, and one URI is a prefix of another.
export const PREFIXES = ['a', 'B', 'b', 'Z', 'a1', 'a-b', '_c'];
const URIS = ['urn:a', 'urn:ab', 'urn:B', 'urn:b', 'http://example.invalid/?a=1&amp;b=2'];
const NAMES = ['a', 'b', 'bc', 'c', 'B', 'ID', 'é', 'xmlnsx'];

const piecesOf = (...pieces: string[]) =>
  fc.array(fc.constantFrom(...pieces), { maxLength: 4 }).map((chosen) => chosen.join(''));
const RAW = ['x', ' ', '\t', '\n', '\r\n', '\r', 'é', '😀', '\u0085', '\u2028', '\u00a0', '\ufffd', '>'];
const REFERENCES = ['&amp;', '&lt;', '&gt;', '&quot;', '&apos;', '&#9;', '&#xA;', '&#13;', '&#x1F600;', '&#38;lt;'];
const verbatim = piecesOf(...RAW, '<', '&', '&amp;', '"');

const comment = verbatim.map((text) => `<!--${text}-->`);
const instruction = verbatim.map((text) => `<?target ${text}?>`);
const leaf = fc.oneof(
  piecesOf(...RAW, ...REFERENCES, '"', "'"),
  verbatim.map((text) => `<![CDATA[${text}]]>`),
  comment,
  instruction,
);

const prefix = fc.constantFrom('', ...PREFIXES);
const { element } = fc.letrec((tie) => ({
  element: fc.record({
    prefix,
    name: fc.constantFrom(...NAMES),
    declarations: fc.array(fc.tuple(prefix, fc.constantFrom('', ...URIS)), { maxLength: 4 }),
    attributes: fc.array(
      fc.tuple(
        fc.oneof(prefix, fc.constantFrom('', 'xml')),
        fc.constantFrom(...NAMES),
        piecesOf(...RAW, ...REFERENCES),
      ),
      { maxLength: 4 },
    ),
    children: fc.array(fc.oneof({ maxDepth: 4 }, leaf, tie('element')), { maxLength: 3 }),
  }),
}));

const qualified = (namePrefix: string, name: string) => (namePrefix ? `${namePrefix}:${name}` : name);

/**
 * Serialises a generated element as well-formed XML, by declaring missing prefixes and dropping repeated attributes.
 */
function write(model, outer: Record<string, string>, inheritsLanguage = false): string {
  if (typeof model === 'string') return model;
  const declared = Object.fromEntries(model.declarations.filter(([namePrefix, uri]) => uri || !namePrefix));
  for (const used of [model.prefix, ...model.attributes.map(([namePrefix]) => namePrefix)])
    if (used && !outer[used]) declared[used] ??= URIS[PREFIXES.indexOf(used) % URIS.length];
  const scope = { ...outer, ...declared };
  // An element may have only one ancestor with xml:lang. Given two, Santuario 2.1 takes the farther one, contrary to
  // the standard.
  const isLanguage = ([namePrefix]: string[]) => namePrefix === 'xml';
  const kept = model.attributes.filter((each) => !(isLanguage(each) && inheritsLanguage && model.children.length > 0));
  const attributes = new Map(
    kept.map(([namePrefix, chosen, value]) => {
      const name = namePrefix === 'xml' ? 'lang' : chosen;
      return [`${namePrefix && scope[namePrefix]} ${name}`, ` ${qualified(namePrefix, name)}="${value}"`];
    }),
  );
  const declarations = Object.entries(declared).map(([name, uri]) => ` xmlns${name && `:${name}`}='${uri}'`);
  const tag = qualified(model.prefix, model.name);
  const start = `<${tag}${[...attributes.values(), ...declarations].join('')}`;
  const content = model.children
    .map((child) => write(child, scope, inheritsLanguage || kept.some(isLanguage)))
    .join('');
  return content ? `${start}>${content}</${tag}>` : `${start} />`;
}

const around = fc.oneof(fc.constantFrom('', '\n'), comment, instruction);

/** Generates documents with the constructs that canonicalisers often get wrong. */
export const documents = fc
  .tuple(around, element, around)
  // The root always gets a child, because Santuario 2.1 drops whatever follows an empty root element.
  .map(([before, root, after]) => [before, { ...root, children: [...root.children, '\n'] }, after])
  .map(([before, root, after]) => before + write(root, { xml: 'xml' }) + after);
