import { DIGESTS, findAlgorithm, KEY_TRANSPORTS, MASK_FUNCTIONS, SIGNATURES } from '../../security/algorithms.js';
import { attribute, children, type Element, elementsAt, trimmedAttribute } from '../../xml/dom.js';
import type { DeclaredAlgorithms, EncryptionKey } from './model.js';

const algorithmOf = (node: Element | undefined): string | undefined => node && trimmedAttribute(node, 'Algorithm');

/** Only this many DigestMethods, and this many SigningMethods, are read for one role. */
const MAX_DECLARED = 64;

/**
 * Reads the algorithms that a peer supports. A list in the role descriptor replaces the same list in the
 * EntityDescriptor (Metadata Profile for Algorithm Support, 2.4).
 */
export function readAlgorithms(role: Element, entity: Element): DeclaredAlgorithms | undefined {
  const [digests, signatures] = (['alg:DigestMethod', 'alg:SigningMethod'] as const).map((name) =>
    [role, entity]
      .map((parent) => elementsAt(parent, 'md:Extensions', name).slice(0, MAX_DECLARED))
      .find(({ length }) => length > 0),
  );
  if (!digests && !signatures) return undefined;
  return {
    digests: digests?.flatMap((node) => findAlgorithm(DIGESTS, algorithmOf(node)) ?? []),
    signatures: signatures?.flatMap((node) => {
      const name = findAlgorithm(SIGNATURES, algorithmOf(node));
      const [minBits, maxBits] = ['MinKeySize', 'MaxKeySize'].map(
        (limit) => Number(attribute(node, limit)) || undefined,
      );
      // An algorithm that Signet does not support is left out. `bits` is the range of key sizes that the peer accepts.
      return !name
        ? []
        : (minBits ?? maxBits)
          ? { name, bits: [minBits ?? 0, maxBits ?? Infinity] as const }
          : { name };
    }),
  };
}

/** Reads a KeyDescriptor's EncryptionMethods. If several give parameters for one key transport, the first is used. */
export function readEncryptionMethods(descriptor: Element): Pick<EncryptionKey, 'methods' | 'oaep'> {
  const nodes = children(descriptor, 'md:EncryptionMethod');
  let oaep: EncryptionKey['oaep'];
  for (const node of nodes) {
    const transport = findAlgorithm(KEY_TRANSPORTS, algorithmOf(node));
    const digest = findAlgorithm(DIGESTS, algorithmOf(children(node, 'ds:DigestMethod')[0]));
    const mask = findAlgorithm(MASK_FUNCTIONS, algorithmOf(children(node, 'xenc11:MGF')[0]));
    // The existing entries are spread last, so that an earlier EncryptionMethod wins.
    if (transport && (digest ?? mask)) oaep = { [transport]: { digest, mask }, ...oaep };
  }
  return { methods: nodes.flatMap((node) => algorithmOf(node) ?? []), ...(oaep && { oaep }) };
}
