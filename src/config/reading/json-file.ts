import { dirname } from 'node:path';
import {
  findNodeAtLocation,
  getNodeValue,
  type Node,
  type ParseError,
  parseTree,
  printParseErrorCode,
} from 'jsonc-parser';
import { problem, signetErrorOrRethrow, withErrorCode } from '../../util/errors.js';
import { decodeText, lineAt } from '../../util/text.js';
import type { Findings, Place } from './findings.js';

export type JsonPath = readonly PropertyKey[];

/** One configuration object as the admin or an embedding application wrote it, before validation. */
export interface RawObject {
  /** The object's file, or a description if it has none. */
  readonly file: string;
  /** The folder that its relative paths are resolved against. */
  readonly directory: string;
  /** The object's position in its file: empty, or its index in a top-level array. */
  readonly path: readonly number[];
  /** Returns a new copy of the value, whose objects have no prototype. */
  read(): unknown;
  /** Returns the file, property name and (if known) line of the part of the object at `path`, for use in a message. */
  place(path?: JsonPath): Place;
}

/** Returns a location without a line number, with the path written as in `peers[0].url`. */
export function placeOf(file: string, path: JsonPath): Place {
  const property = path
    .map((part, index) => (typeof part === 'number' ? `[${part}]` : `${index ? '.' : ''}${String(part)}`))
    .join('');
  return property ? { file, property } : { file };
}

/** A value in a JSON file, which knows the line of each of its parts. */
class JsonValue implements RawObject {
  constructor(
    readonly file: string,
    private readonly text: string,
    private readonly node: Node,
    readonly path: readonly number[] = [],
  ) {}

  get directory(): string {
    return dirname(this.file);
  }

  read(): unknown {
    return getNodeValue(this.node);
  }

  /** Returns the elements of an array, or else this value alone. */
  items(): JsonValue[] {
    return this.node.type === 'array'
      ? (this.node.children ?? []).map((node, index) => new JsonValue(this.file, this.text, node, [index]))
      : [this];
  }

  /** If the property is missing, the line is that of its nearest existing ancestor. */
  place(path: JsonPath = []): Place {
    let found: Node | undefined;
    for (let length = path.length; !found; length--)
      found = findNodeAtLocation(this.node, path.slice(0, length) as (string | number)[]);
    // For a property, the line of its name is used, because its value may start on a later line.
    const { offset } = found.parent?.type === 'property' ? found.parent : found;
    return { file: this.file, line: lineAt(this.text, offset), ...placeOf(this.file, path) };
  }
}

function reportDuplicates(node: Node, file: string, text: string, findings: Findings): void {
  const offsetByProperty = new Map<string, number>();
  for (const child of node.children ?? []) {
    reportDuplicates(child, file, text, findings);
    if (child.type !== 'property') continue;
    const property = String(child.children?.[0]?.value);
    const earlierOffset = offsetByProperty.get(property);
    offsetByProperty.set(property, child.offset);
    if (earlierOffset === undefined) continue;
    const detail = `"${property}" is given twice: on line ${lineAt(text, earlierOffset)}, and here.`;
    findings.error({ file, line: lineAt(text, child.offset), property }, problem('CONFIG_DUPLICATE_PROPERTY', detail));
  }
}

/**
 * Suggests a fix for a common syntax error. The advice never quotes the text, because the line may contain a password.
 */
function syntaxAdvice(text: string, { offset, error }: ParseError): string | undefined {
  if (/["\u201C\u201D']/.test(text.charAt(offset)) && text[offset] !== '"') return 'Use straight double quotes.';
  if (/[^\0-~]/.test(text.charAt(offset)))
    return 'Retype the line: it has a character, such as a no-break space, that JSON does not allow there.';
  if (text.startsWith('...', offset)) return 'Remove the "..." line.';
  return printParseErrorCode(error) === 'InvalidEscapeCharacter'
    ? 'Write each backslash twice, or use forward slashes.'
    : undefined;
}

/** Parses JSON with comments and trailing commas, in UTF-8 or UTF-16. */
export function parseJsonFile(file: string, bytes: Buffer, findings: Findings): JsonValue | undefined {
  try {
    const text = decodeText(bytes);
    const errors: ParseError[] = [];
    const root = withErrorCode('CONFIG_SYNTAX', 'The JSON cannot be read', () =>
      parseTree(text, errors, { allowTrailingComma: true }),
    );
    // Only the first error is reported, because later ones mostly follow from it.
    const [error] = errors;
    if (!root || error) {
      const reason =
        root && error
          ? printParseErrorCode(error.error)
              .replace(/\B[A-Z]/g, ' $&')
              .toLowerCase()
          : 'it holds no value';
      const syntaxError = problem('CONFIG_SYNTAX', `The file is not valid JSON: ${reason}.`, {
        fix: error && syntaxAdvice(text, error),
      });
      return findings.error({ file, line: lineAt(text, error?.offset ?? 0) }, syntaxError);
    }
    reportDuplicates(root, file, text, findings);
    return new JsonValue(file, text, root);
  } catch (thrown) {
    // An error from decoding the text states its line at the start of its message.
    const { problem: syntaxError } = signetErrorOrRethrow(thrown);
    return findings.error({ file, line: Number(/^Line (\d+)/.exec(syntaxError.message)?.[1] ?? 1) }, syntaxError);
  }
}
