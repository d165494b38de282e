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
 * Rewrites a type-checked expression so that it is charged for every value that it reads, and so that a missing
 * attribute reads as an empty list. `onPattern` is called with each regular expression.
 */
export function addCostTracking(
  root: ASTNode,
  source: string,
  onPattern: (pattern: string, node: ASTNode) => void,
): string {
  const isTyped = !/\bdyn\b/.test(source);
  const charged = (node: ASTNode): string => (node.op === 'value' ? write(node) : `${INTERNAL}read(${write(node)})`);
  const list = (nodes: readonly ASTNode[]): string => nodes.map(charged).join(', ');
  // `cel.bind` makes the deposit happen first. The library evaluates a call's arguments from last to first.
  const withErrorDeposit = (node: ASTNode): string =>
    `cel.bind(${INTERNAL}paid, ${INTERNAL}deposit(), ${INTERNAL}refund(${charged(node)}))`;

  function variable(node: ASTNode | undefined): string {
    if (node?.op === 'id' && !VARIABLES.has(node.args) && !node.args.startsWith(INTERNAL)) return node.args;
    throw new UnsupportedExpression('This variable’s name is taken', node ?? root);
  }

  function pattern(node: ASTNode | undefined): void {
    if (node?.op !== 'value' || typeof node.args !== 'string')
      throw new UnsupportedExpression(
        'A pattern must be written out, so that no user’s value can become one',
        node ?? root,
      );
    onPattern(node.args, node);
  }

  function method(name: string, receiver: ASTNode, [first, ...rest]: readonly ASTNode[], node: ASTNode): string {
    const args = first ? [first, ...rest] : [];
    const called = name === 'matches' || Object.hasOwn(REPLACEMENTS, name) ? INTERNAL + name : name;
    if (name === 'bind') return `cel.bind(${variable(first)}, ${list(rest)})`;
    if (LOOPS.has(name)) {
      const body = rest.map(name === 'all' || name === 'exists' ? withErrorDeposit : charged);
      return `${charged(receiver)}.${name}(${variable(first)}, ${body.join(', ')})`;
    }
    if (SEARCH_FUNCTIONS.has(name) && first) {
      const other = `${INTERNAL}other`;
      const call = `${INTERNAL}against(${charged(receiver)}, ${other}).${called}(${[other, ...rest.map(charged)].join(', ')})`;
      return `cel.bind(${other}, ${charged(first)}, ${call})`;
    }
    if (name === 'matches') pattern(first);
    if (name === 'string' && !first) return `${INTERNAL}convertible(${charged(receiver)}, 'string').string()`;
    if (LINEAR_FUNCTIONS.has(name) || name === 'join' || name === 'matches')
      return `${charged(receiver)}.${called}(${list(args)})`;
    throw new UnsupportedExpression(`${name}() cannot be used in a rule`, node);
  }

  /**
   * A lookup takes constant time and is not charged, unless the library must determine the container's type at run
   * time.
   */
  const lookupTarget = (node: ASTNode): string =>
    (node.op === 'id' || node.op === '.') && isTyped ? write(node) : charged(node);

  function entry([key, value]: readonly [ASTNode, ASTNode]): string {
    if (key.op === 'value' && FORBIDDEN_MAP_KEYS.has(String(key.args)))
      throw new UnsupportedExpression('A map cannot have this key', key);
    return `${charged(key)}: ${charged(value)}`;
  }

  /** Flattens a chain of one operator, so that only one error deposit is outstanding at a time. */
  const termsOf = (node: ASTNode, op: '||' | '&&'): ASTNode[] =>
    node.op === op ? node.args.flatMap((term) => termsOf(term, op)) : [node];

  function member(owner: ASTNode, key: string): string {
    return owner.op === 'id' && owner.args === 'user'
      ? `${INTERNAL}values(user, ${key})`
      : `${lookupTarget(owner)}[${key}]`;
  }

  function write(node: ASTNode): string {
    switch (node.op) {
      case 'value':
        return `(${source.slice(node.start, node.end)})`;
      case 'id':
        return node.args;
      case '.':
        return member(node.args[0], `'${node.args[1]}'`);
      case '[]':
        return member(node.args[0], charged(node.args[1]));
      case 'list':
        return `[${list(node.args)}]`;
      case 'map':
        return `{${node.args.map(entry).join(', ')}}`;
      case '?:':
        return `${charged(node.args[0])} ? ${charged(node.args[1])} : ${charged(node.args[2])}`;
      case '!_':
      case '-_':
        return `${node.op[0]}${charged(node.args)}`;
      case '||':
      case '&&':
        return termsOf(node, node.op).map(withErrorDeposit).join(` ${node.op} `);
      case 'in':
        return `${charged(node.args[0])} in ${INTERNAL}among(${lookupTarget(node.args[1])})`;
      case 'rcall':
        return method(...node.args, node);
      case 'call': {
        const [name, args] = node.args;
        const [field] = args;
        if (name === 'has' && field?.op === '.') return `'${field.args[1]}' in ${write(field.args[0])}`;
        if (name === 'matches') pattern(args[1]);
        else if (!LINEAR_FUNCTIONS.has(name))
          throw new UnsupportedExpression(`${name}() cannot be used in a rule`, node);
        if (field && CHECKED_CONVERSIONS.has(name))
          return `${name}(${INTERNAL}convertible(${charged(field)}, '${name}'))`;
        return `${name}(${list(args)})`;
      }
      default:
        return (node.args as ASTNode[]).map(charged).join(` ${node.op} `);
    }
  }

  return charged(root);
}
