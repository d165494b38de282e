import crypto, { createPrivateKey } from 'node:crypto';

const { generateKeyPairSync } = crypto;
const EXPONENT = 65537n;

function* primePairs() {
  for (const primes = []; ;) {
    const { p, q } = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ format: 'jwk' });
    for (const text of [p, q]) {
      const prime = BigInt(`0x${Buffer.from(text, 'base64url').toString('hex')}`);
      for (const other of primes) yield [prime, other];
      primes.push(prime);
    }
  }
}

function inverse(value, modulus) {
  let [rest, nextRest, factor, nextFactor] = [modulus, value % modulus, 0n, 1n];
  while (nextRest !== 0n)
    [rest, nextRest, factor, nextFactor] = [
      nextRest,
      rest % nextRest,
      nextFactor,
      factor - (rest / nextRest) * nextFactor,
    ];
  return (factor + modulus) % modulus;
}

const encoded = (number) =>
  Buffer.from(
    number
      .toString(16)
      .padStart(512, '0')
      .replace(/^(00)+/, ''),
    'hex',
  ).toString('base64url');

const pairs = primePairs();

/**
 * Returns a new 2,048-bit RSA key whose primes are shared with other test keys. This is insecure but fast, because
 * twenty primes make 190 keys.
 */
export function quickRsaKey() {
  const [p, q] = pairs.next().value;
  const d = inverse(EXPONENT, (p - 1n) * (q - 1n));
  const parts = { n: p * q, e: EXPONENT, d, p, q, dp: d % (p - 1n), dq: d % (q - 1n), qi: inverse(q, p) };
  const jwk = Object.fromEntries(Object.entries(parts).map(([name, number]) => [name, encoded(number)]));
  return createPrivateKey({ format: 'jwk', key: { kty: 'RSA', ...jwk } });
}
