import type { ASTNode } from '@marcbachmann/cel-js';
import { CHECKED_CONVERSIONS } from './conversions.js';
import { INTERNAL, REPLACEMENTS } from './functions.js';

/** Reports a construct that rules may not use, with its position in the source. */
export class UnsupportedExpression extends Error {
  readonly range: { readonly start: number };

  constructor(
    readonly summary: string,
    { start }: ASTNode,
  ) {
    super(summary);
    this.range = { start };
  }
}

const words = (text: string): ReadonlySet<string> => new Set(text.split(' '));

/** These functions take time linear in their input and output. */
const LINEAR_FUNCTIONS = words(
  'size string int uint bool bytes dyn startsWith endsWith trim substring charAt lowerAscii upperAscii base64 hex',
);
/** These functions may take time proportional to the receiver's size times the first argument's size. */
const SEARCH_FUNCTIONS = words('contains indexOf lastIndexOf split join replace');
const LOOPS = words('map filter exists_one all exists');
/** The library silently drops these keys from a map. */
const FORBIDDEN_MAP_KEYS = words('constructor prototype __proto__');
const VARIABLES = words('user userId peerId');

/**
 * Rewrites a type-checked CEL expression (a "rule") and returns the new source text. The cel-js library has no limit on
 * work, so the new text calls internal functions, prefixed with INTERNAL, that charge the rule's work budget for every
 * value read. It also makes a missing attribute read as an empty list. `onPattern` is called with each regular
 * expression. The internal functions are defined in functions.ts.
 */
export function addCostTracking(
  root: ASTNode,
  source: string,
  onPattern: (patternText: string, node: ASTNode) => void,
): string {
  // Unless the rule uses CEL's `dyn()`, which hides a value's type, the library knows each container's type in advance.
  const hasStaticTypes = !/\bdyn\b/.test(source);
  // The `write…` functions return source text. This one wraps a node in a call that charges for its value, unless the
  // node is a literal.
  const writeCharged = (node: ASTNode): string =>
    node.op === 'value' ? write(node) : `${INTERNAL}read(${write(node)})`;
  const writeList = (nodes: readonly ASTNode[]): string => nodes.map(writeCharged).join(', ');
  // An error is expensive to create, and "||", "&&", "all" and "exists" can ignore one in an operand and continue. The
  // cost of an error is therefore charged as a deposit before the operand runs, and refunded if it succeeds. `cel.bind`
  // ensures that order, because the library evaluates a call's arguments from last to first.
  const withErrorDeposit = (node: ASTNode): string =>
    `cel.bind(${INTERNAL}paid, ${INTERNAL}deposit(), ${INTERNAL}refund(${writeCharged(node)}))`;

  /** Returns the name of a variable that a loop or `cel.bind` declares. It must not hide an input or internal name. */
  function variableName(node: ASTNode | undefined): string {
    if (node?.op === 'id' && !VARIABLES.has(node.args) && !node.args.startsWith(INTERNAL)) return node.args;
    throw new UnsupportedExpression('This variable’s name is taken', node ?? root);
  }

  /** Requires a regular expression to be a string literal, and passes it to `onPattern`. */
  function requireLiteralPattern(node: ASTNode | undefined): void {
    if (node?.op !== 'value' || typeof node.args !== 'string')
      throw new UnsupportedExpression(
        'A pattern must be written out, so that no user’s value can become one',
        node ?? root,
      );
    onPattern(node.args, node);
  }

  function writeMethodCall(
    name: string,
    receiver: ASTNode,
    [first, ...rest]: readonly ASTNode[],
    node: ASTNode,
  ): string {
    const args = first ? [first, ...rest] : [];
    const calledName = name === 'matches' || Object.hasOwn(REPLACEMENTS, name) ? INTERNAL + name : name;
    if (name === 'bind') return `cel.bind(${variableName(first)}, ${writeList(rest)})`;
    if (LOOPS.has(name)) {
      const body = rest.map(name === 'all' || name === 'exists' ? withErrorDeposit : writeCharged);
      return `${writeCharged(receiver)}.${name}(${variableName(first)}, ${body.join(', ')})`;
    }
    if (SEARCH_FUNCTIONS.has(name) && first) {
      // The first argument is bound to a variable, because it is needed twice: `against` charges for the search, and
      // the real method then performs it.
      const argumentVariable = `${INTERNAL}other`;
      const call = `${INTERNAL}against(${writeCharged(receiver)}, ${argumentVariable}).${calledName}(${[argumentVariable, ...rest.map(writeCharged)].join(', ')})`;
      return `cel.bind(${argumentVariable}, ${writeCharged(first)}, ${call})`;
    }
    if (name === 'matches') requireLiteralPattern(first);
    if (name === 'string' && !first) return `${INTERNAL}convertible(${writeCharged(receiver)}, 'string').string()`;
    if (LINEAR_FUNCTIONS.has(name) || name === 'join' || name === 'matches')
      return `${writeCharged(receiver)}.${calledName}(${writeList(args)})`;
    throw new UnsupportedExpression(`${name}() cannot be used in a rule`, node);
  }

  /**
   * Writes the container in which a key is looked up. A lookup takes constant time, so a variable or field is not
   * charged as a read, unless the library must determine the container's type at run time.
   */
  const writeContainer = (node: ASTNode): string =>
    (node.op === 'id' || node.op === '.') && hasStaticTypes ? write(node) : writeCharged(node);

  function writeMapEntry([key, value]: readonly [ASTNode, ASTNode]): string {
    if (key.op === 'value' && FORBIDDEN_MAP_KEYS.has(String(key.args)))
      throw new UnsupportedExpression('A map cannot have this key', key);
    return `${writeCharged(key)}: ${writeCharged(value)}`;
  }

  /** Flattens a chain of one operator, so that only one error deposit is outstanding at a time. */
  const termsOf = (node: ASTNode, op: '||' | '&&'): ASTNode[] =>
    node.op === op ? node.args.flatMap((term) => termsOf(term, op)) : [node];

  function writeMember(owner: ASTNode, key: string): string {
    return owner.op === 'id' && owner.args === 'user'
      ? `${INTERNAL}values(user, ${key})`
      : `${writeContainer(owner)}[${key}]`;
  }

  /** Returns the rewritten source of a node. Its operands are charged, but its own value is not. */
  function write(node: ASTNode): string {
    switch (node.op) {
      case 'value':
        return `(${source.slice(node.start, node.end)})`;
      case 'id':
        return node.args;
      case '.':
        return writeMember(node.args[0], `'${node.args[1]}'`);
      case '[]':
        return writeMember(node.args[0], writeCharged(node.args[1]));
      case 'list':
        return `[${writeList(node.args)}]`;
      case 'map':
        return `{${node.args.map(writeMapEntry).join(', ')}}`;
      case '?:':
        return `${writeCharged(node.args[0])} ? ${writeCharged(node.args[1])} : ${writeCharged(node.args[2])}`;
      case '!_':
      case '-_':
        return `${node.op[0]}${writeCharged(node.args)}`;
      case '||':
      case '&&':
        return termsOf(node, node.op).map(withErrorDeposit).join(` ${node.op} `);
      case 'in':
        return `${writeCharged(node.args[0])} in ${INTERNAL}among(${writeContainer(node.args[1])})`;
      // This is a call with a receiver, such as `text.trim()`.
      case 'rcall':
        return writeMethodCall(...node.args, node);
      case 'call': {
        const [name, args] = node.args;
        const [firstArgument] = args;
        if (name === 'has' && firstArgument?.op === '.')
          return `'${firstArgument.args[1]}' in ${write(firstArgument.args[0])}`;
        if (name === 'matches') requireLiteralPattern(args[1]);
        else if (!LINEAR_FUNCTIONS.has(name))
          throw new UnsupportedExpression(`${name}() cannot be used in a rule`, node);
        if (firstArgument && CHECKED_CONVERSIONS.has(name))
          return `${name}(${INTERNAL}convertible(${writeCharged(firstArgument)}, '${name}'))`;
        return `${name}(${writeList(args)})`;
      }
      default:
        return (node.args as ASTNode[]).map(writeCharged).join(` ${node.op} `);
    }
  }

  return writeCharged(root);
}
