import { createRequire } from 'node:module';

interface Grammar {
  reg: (...parts: unknown[]) => RegExp;
  readonly QName_group: unknown;
  readonly S_OPT: unknown;
}

const grammar = createRequire(import.meta.url)('@xmldom/xmldom/lib/grammar.js') as Grammar;
const { reg: compile, QName_group: name, S_OPT: space } = grammar;
const endTag = grammar.reg('^', name, space, '$');

const kept: Grammar['reg'] = (...parts) =>
  parts.length === 4 && parts[0] === '^' && parts[1] === name && parts[2] === space && parts[3] === '$'
    ? endTag
    : compile.apply(grammar, parts);

/**
 * xmldom compiles the same pattern again for every end tag, which is three tenths of its time. It gets the compiled one
 * only during the call, since an application may share the package.
 */
export function withKeptPatterns<T>(parse: () => T): T {
  grammar.reg = kept;
  try {
    return parse();
  } finally {
    grammar.reg = compile;
  }
}
