import { z } from 'zod';
import { header } from '../src/util/schema.js';
import { KINDS } from '../src/config/schema/kinds.js';
import { table } from './markdown.js';

interface Schema {
  readonly title?: string;
  readonly description?: string;
  readonly type?: string;
  readonly default?: unknown;
  readonly enum?: readonly string[];
  readonly anyOf?: readonly Schema[];
  readonly items?: Schema;
  readonly properties?: Readonly<Record<string, Schema>>;
  readonly additionalProperties?: Schema | boolean;
  readonly required?: readonly string[];
}

const code = (text: string): string => `\`${text}\``;

function typeOf({ title, type = '', enum: choices, anyOf, items, additionalProperties: values }: Schema): string {
  if (title) return title;
  if (choices) return choices.map(code).join(', ');
  if (anyOf) return [...new Set(anyOf.map(typeOf))].join(' or ');
  if (items) return `list of ${typeOf(items)}`;
  return typeof values === 'object' ? `name to ${typeOf(values)}` : type;
}

function rowsOf({ properties = {}, required = [] }: Schema, prefix = ''): string[][] {
  return Object.entries(properties).flatMap(([name, schema]) => {
    if (prefix === '' && name in header) return [];
    const defaultJson = JSON.stringify(schema.default) ?? '';
    const defaultCell = required.includes(name)
      ? 'required'
      : ['', '{}', '[]'].includes(defaultJson)
        ? ''
        : code(defaultJson);
    const row = [code(prefix + name), typeOf(schema), defaultCell, schema.description ?? ''];
    return [row, ...rowsOf(schema, `${prefix}${name}.`), ...rowsOf(schema.items ?? {}, `${prefix}${name}[].`)];
  });
}

export function configurationReference(): string {
  const sections = Object.entries(KINDS).map(([kind, schema]) => {
    const jsonSchema = z.toJSONSchema(schema, { io: 'input' }) as Schema;
    return `## ${kind}\n\n${jsonSchema.description}\n\n${table(['Property', 'Type', 'Default', 'Meaning'], rowsOf(jsonSchema))}`;
  });
  return sections.join('\n\n');
}
