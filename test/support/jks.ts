import { hash, randomBytes } from 'node:crypto';
import type { KeyPair } from '../../src/security/keystore/keystore.js';
import { asn1Null, octets, oid, sequence, toDer } from '../../src/security/x509/asn1.js';

const sha1 = (...parts: Buffer[]) => hash('sha1', Buffer.concat(parts), 'buffer');
const utf16 = (text: string) => Buffer.from(text, 'utf16le').swap16();
const integer = (value: number, length = 4) => Buffer.from(value.toString(16).padStart(2 * length, '0'), 'hex');
const sized = (bytes: Buffer, length = 4) => Buffer.concat([integer(bytes.length, length), bytes]);
const text = (value: string) => sized(Buffer.from(value), 2);
const certificate = ({ der }: KeyPair['certificate']) => Buffer.concat([text('X.509'), sized(der)]);

function encryptedKey({ privateKey }: KeyPair, password: string) {
  const plain = privateKey.export({ type: 'pkcs8', format: 'der' });
  const blocks = [randomBytes(20)];
  while (blocks.length * 20 < plain.length + 20) blocks.push(sha1(utf16(password), blocks.at(-1)));
  const stream = Buffer.concat(blocks.slice(1));
  const data = Buffer.concat([blocks[0], plain.map((byte, at) => byte ^ stream[at]), sha1(utf16(password), plain)]);
  return toDer(sequence(sequence(oid('1.3.6.1.4.1.42.2.17.1.1'), asn1Null()), octets(data)));
}

/** Writes a JKS file without Java. The interop suite reads files from keytool. */
export function jksFile(
  entries: Record<string, KeyPair | KeyPair['certificate']>,
  password: string,
  keyPasswords: Record<string, string> = {},
) {
  const encoded = Object.entries(entries).flatMap(([alias, entry]) =>
    'privateKey' in entry
      ? [
          ...[integer(1), text(alias), Buffer.alloc(8), sized(encryptedKey(entry, keyPasswords[alias] ?? password))],
          ...[integer(entry.chain.length), ...entry.chain.map(certificate)],
        ]
      : [integer(2), text(alias), Buffer.alloc(8), certificate(entry)],
  );
  const content = Buffer.concat([integer(0xfeedfeed), integer(2), integer(Object.keys(entries).length), ...encoded]);
  return Buffer.concat([content, sha1(utf16(password), Buffer.from('Mighty Aphrodite'), content)]);
}
