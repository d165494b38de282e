import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { PROJECT } from '../support/command.js';

const PAGES = ['README.md', 'CONTRIBUTING.md', ...readdirSync(`${PROJECT}docs`).map((name) => `docs/${name}`)].filter(
  (name) => name.endsWith('.md'),
);
const read = (page) => readFileSync(join(PROJECT, page), 'utf8');
const proseOf = (page) => read(page).replace(/^ *```\w*\n[^]*?^ *```$/gm, '');
const anchorsIn = (page) =>
  [...proseOf(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

describe.each(PAGES)('%s', (page) => {
  test('closes each code block', () => expect(proseOf(page)).not.toContain('```'));

  test('links to pages and headings that are there', () => {
    const isBroken = ([, path, anchor]) => {
      const target = path ? join(dirname(page), path) : page;
      return !existsSync(join(PROJECT, target)) || (anchor && !anchorsIn(target).includes(anchor));
    };
    const links = [...proseOf(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)];
    expect(links.filter(isBroken).map(([link]) => link)).toEqual([]);
  });
});

test('the README lists every page', () => {
  expect(PAGES.slice(1).filter((page) => !read('README.md').includes(`](${page})`))).toEqual([]);
});

test('each source file that the architecture names is there', () => {
  const named = [...read('docs/architecture.md').matchAll(/`([a-z/-]+\.ts)`/g)].map(([, name]) => name);
  expect(named.length).toBeGreaterThan(20);
  expect(named.filter((name) => !existsSync(`${PROJECT}src/${name}`))).toEqual([]);
});

test('each path that CONTRIBUTING.md names is there', () => {
  const named = [...read('CONTRIBUTING.md').matchAll(/(?<=[` ])(?:src|test)\/[\w./-]*/g)].map(([path]) => path);
  expect(named.length).toBeGreaterThan(15);
  expect(named.filter((path) => !existsSync(PROJECT + path))).toEqual([]);
});

test('the upgrade steps cover the package’s version', () => {
  expect(read('docs/deployment.md')).toMatch(
    new RegExp(`^### From \\S+ to ${JSON.parse(read('package.json')).version}$`, 'm'),
  );
});

test('each test title that docs/spec-coverage.md quotes is in a file that its row names', () => {
  const quoted = [...read('docs/spec-coverage.md').matchAll(/^\|.*/gm)].flatMap(([row]) => {
    const sources = [...row.matchAll(/`([\w-]+\/[\w/-]+)`/g)].map(([, file]) =>
      read(`test/${file.startsWith('stress/') ? '' : 'unit/'}${file}.test.ts`),
    );
    return [...row.matchAll(/“([^”]+)”/g)].map(([, fragment]) => ({ fragment, sources }));
  });
  expect(quoted.length).toBeGreaterThan(20);
  const missing = quoted.filter(({ fragment, sources }) => !sources.some((source) => source.includes(fragment)));
  expect(missing.map(({ fragment }) => fragment)).toEqual([]);
});
