import { readFileSync, writeFileSync } from 'node:fs';
import { jsonSchema } from '../src/config/schema/kinds.js';
import { configurationReference } from './configuration-reference.js';
import { troubleshootingReference } from './troubleshooting-reference.js';

/** Everything below this line of a page is generated. What is above it is written by hand. */
const MARKER = '<!-- The rest of this page is generated from the source by npm run generate. -->';

const read = (path: string): string => readFileSync(path, 'utf8');
const page = (path: string, generated: string): [string, string] => [
  path,
  `${read(path).split(MARKER)[0]}${MARKER}\n\n${generated}\n`,
];

const files: [string, string][] = [
  ['config/schema/signet.schema.json', `${JSON.stringify(jsonSchema(), null, 2)}\n`],
  page('docs/configuration.md', configurationReference()),
  page('docs/troubleshooting.md', troubleshootingReference()),
];

for (const [path, content] of files.filter(([name, wanted]) => read(name) !== wanted)) {
  if (process.argv.includes('--check')) {
    console.error(`${path} is stale. Run npm run generate.`);
    process.exitCode = 1;
  } else writeFileSync(path, content);
}
