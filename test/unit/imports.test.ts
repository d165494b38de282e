import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { PROJECT } from '../support/command.js';

const files = readdirSync(`${PROJECT}src`, { recursive: true }).filter((name) => name.endsWith('.ts'));

/** Each source file's imports, including dynamic ones and those of types. */
const imports = new Map(
  files.map((file) => [
    file,
    ts
      .preProcessFile(readFileSync(join(PROJECT, 'src', file), 'utf8'))
      .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
      .map(({ fileName }) => join(dirname(file), fileName.replace(/\.js$/, '.ts'))),
  ]),
);

function cyclesIn(graph) {
  const finished = new Set();
  const cycles = [];
  const visit = (file, path) => {
    if (path.includes(file)) return cycles.push([...path.slice(path.indexOf(file)), file].join(' → '));
    if (finished.has(file)) return;
    for (const imported of graph.get(file) ?? []) visit(imported, [...path, file]);
    finished.add(file);
  };
  for (const file of graph.keys()) visit(file, []);
  return cycles;
}

test('no source file is part of an import cycle, even through types', () => {
  expect(cyclesIn(imports)).toEqual([]);
});

test('an import that would close a cycle is found', () => {
  expect(cyclesIn(new Map(imports).set('util/error-codes.ts', ['util/errors.ts']))).toHaveLength(1);
});

test('only the code for large aggregates uses Signet’s own canonicaliser', () => {
  const users = files.filter((file) => imports.get(file).includes('security/signing/large-document/fast-exclusive.ts'));
  expect(new Set(users.map(dirname))).toEqual(new Set(['security/signing/large-document']));
});
