import { once } from 'node:events';
import { createServer } from 'node:net';
import forge from 'node-forge';
import { bytesIn, fromBer, itemsOf, octets, sequence, set, toDer } from '../../../src/security/x509/asn1.js';
import { atEnd } from '../../support/files.js';
import { freePort } from '../../support/net.js';

const { asn1 } = forge;
const BIND = 0;
const SEARCH = 3;
const MAX_VALUES = 1500;

const text = (value: string) => octets(Buffer.from(value));
const operation = (type: number, ...items) => asn1.create(asn1.Class.APPLICATION, type, true, items);
const success = (type: number) =>
  operation(type, asn1.create(asn1.Class.UNIVERSAL, asn1.Type.ENUMERATED, false, '\0'), text(''), text(''));

/**
 * A stand-in for what Windows does and Samba does not: it gives a long memberOf in ranges (MS-ADTS 3.1.1.3.1.3.3).
 * It knows one user, and takes any password. With `givesRest` false it gives only the first range.
 */
export async function startRangingDirectory(memberOf: string[], givesRest = true) {
  function entry(requestedAttributes: string[]) {
    const from = Number(/range=(\d+)-/.exec(requestedAttributes.join())?.[1] ?? 0);
    const part = memberOf.slice(from, from + MAX_VALUES);
    const range = `memberOf;range=${from}-${from + MAX_VALUES < memberOf.length ? from + MAX_VALUES - 1 : '*'}`;
    const attributes = Object.entries({ uid: ['alice'], ...((givesRest || from === 0) && { [range]: part }) });
    return operation(
      4,
      text('uid=alice,dc=example,dc=org'),
      sequence(...attributes.map(([name, values]) => sequence(text(name), set(...values.map(text))))),
    );
  }
  // The client sends one small request at a time, so each chunk is one message.
  const server = createServer((socket) =>
    socket
      .on('error', () => {})
      .on('data', (chunk) => {
        const [id, request] = itemsOf(fromBer(chunk));
        const requestedAttributes = () => itemsOf(itemsOf(request).at(-1)).map((name) => bytesIn(name).toString());
        const answers =
          request.type === BIND
            ? [success(1)]
            : request.type === SEARCH
              ? [entry(requestedAttributes()), success(5)]
              : [];
        for (const answer of answers) socket.write(toDer(sequence(id, answer)));
      }),
  );
  const port = await freePort();
  await once(server.listen(port, '127.0.0.1'), 'listening');
  atEnd(() => server.close());
  return `ldap://127.0.0.1:${port}`;
}
