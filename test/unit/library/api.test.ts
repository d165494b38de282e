import { readFileSync } from 'node:fs';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { ERROR_CODES } from '../../../src/util/error-codes.js';
import { PROJECT } from '../../support/command.js';

const entry = `${PROJECT}dist/index.d.ts`;
const program = ts.createProgram([entry], { module: ts.ModuleKind.NodeNext, types: ['node'] });
const checker = program.getTypeChecker();
const resolved = (symbol) => (symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol);
const exported = checker
  .getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(entry)))
  .toSorted((a, b) => a.name.localeCompare(b.name));

/**
 * Adds a symbol’s declaration to `found`, with every Signet declaration that it refers to. Configuration types are
 * left out, because the JSON Schema records them.
 */
function collect(symbol, found) {
  const declaration = resolved(symbol).declarations?.[0];
  const file = declaration?.getSourceFile().fileName;
  if (
    !file?.startsWith(`${PROJECT}dist/`) ||
    /schema\/|error-codes/.test(file) ||
    found.has(declaration) ||
    !ts.isSourceFile(declaration.parent)
  )
    return;
  found.add(declaration);
  const visit = (node) => {
    const named = ts.isIdentifier(node) && checker.getSymbolAtLocation(node);
    if (named) collect(named, found);
    node.forEachChild(visit);
  };
  visit(declaration);
}

test('the exported API matches the api.txt snapshot; after an addition, run vitest --update', async () => {
  const found = new Set();
  const printer = ts.createPrinter({ removeComments: true });
  for (const symbol of exported) collect(symbol, found);
  const declarations = [...found]
    .map((node) => printer.printNode(ts.EmitHint.Unspecified, node, node.getSourceFile()))
    .sort();
  const codes = Object.keys(ERROR_CODES).sort();
  const text = [`exports: ${exported.map(({ name }) => name).join(' ')}`, ...declarations, ...codes].join('\n');
  await expect(`${text}\n`).toMatchFileSnapshot('api.txt');
});

test('each export has a doc comment', () => {
  expect(
    exported.filter((symbol) => resolved(symbol).getDocumentationComment(checker).length === 0).map(({ name }) => name),
  ).toEqual([]);
});

/** The names that the examples may use without declaring them. */
const EXAMPLE_CONTEXT = `
  import { readFile } from 'node:fs/promises';
  import { ${exported.map(({ name }) => name).join(', ')} } from './dist/index.js';
  declare const signet: Signet, app: import('express').Express, db: any;`;

test('each export has an example, and every example passes the type checker', () => {
  const exampleOf = (symbol) =>
    ts.displayPartsToString(
      resolved(symbol)
        .getJsDocTags(checker)
        .find(({ name }) => name === 'example')?.text,
    );
  expect(exported.filter((symbol) => !exampleOf(symbol).includes(symbol.name)).map(({ name }) => name)).toEqual([]);

  const path = `${PROJECT}examples-of-exports.ts`;
  const source = [EXAMPLE_CONTEXT, ...exported.map((symbol) => `{\n${exampleOf(symbol)}\n}`)].join('\n');
  const options = { module: ts.ModuleKind.NodeNext, strict: true, types: ['node'] };
  const host = ts.createCompilerHost(options);
  const { readFile } = host;
  host.readFile = (name) => (name === path ? source : readFile(name));
  const examples = ts.createProgram([path], options, host);
  const errors = ts.getPreEmitDiagnostics(examples, examples.getSourceFile(path));
  expect(errors.map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, ' '))).toEqual([]);
});

test('the README contains examples/sp.js verbatim', () => {
  expect(readFileSync(`${PROJECT}README.md`, 'utf8')).toContain(readFileSync(`${PROJECT}examples/sp.js`, 'utf8'));
});
