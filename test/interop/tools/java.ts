import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import type { KeyPair } from '../../../src/security/keystore/keystore.js';
import { atEnd } from '../../support/files.js';
import { base64, NS } from '../../support/xml.js';

const JARS = ['xmlsec', 'slf4j-api', 'slf4j-nop', 'commons-codec'].map((name) => `/usr/share/java/${name}.jar`);
const DRIVER = fileURLToPath(new URL('Driver.java', import.meta.url));

function startDriver() {
  const child = spawn('java', ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC', '-cp', JARS.join(':'), DRIVER]);
  atEnd(() => child.kill('SIGKILL'));
  let errors = '';
  child.on('error', (error) => (errors += error.message));
  child.stderr.on('data', (chunk) => (errors += chunk));
  child.stdin.on('error', () => {});
  const answers = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  return async (fields: string[]) => {
    child.stdin.write(`${fields.map(base64).join(' ')}\n`);
    const { value, done } = await answers.next();
    if (done) throw new Error(`The Java driver ended. It needs a JDK and libxml-security-java.\n${errors}`);
    const [verdict, answer] = value.split(' ');
    const text = Buffer.from(answer, 'base64').toString();
    if (verdict !== 'ok') throw new Error(text);
    return text;
  };
}

let driver: ReturnType<typeof startDriver> | undefined;
const job = (...fields: string[]) => (driver ??= startDriver())(fields);

const keyOf = ({ privateKey }: KeyPair) =>
  `${privateKey.asymmetricKeyType!.toUpperCase()}:${base64(privateKey.export({ type: 'pkcs8', format: 'der' }))}`;

const WRAPPERS = { Assertion: 'EncryptedAssertion', NameID: 'EncryptedID', Attribute: 'EncryptedAttribute' };

/** Calls Apache Santuario. Algorithms are given as URIs. */
export const santuario = {
  /** `index` counts elements in document order; -1 is the whole document. */
  canonicalize: (xml: string, index: number, algorithm: string, prefixes: string[] = []) =>
    job('canonicalize', xml, String(index), algorithm, prefixes.join(' ')),
  /** Encrypts the first element named `name` in place. */
  encrypt: (xml: string, name: keyof typeof WRAPPERS, to: KeyPair, { transport, cipher, placement }) =>
    job('encrypt', xml, name, WRAPPERS[name], to.certificate.pem, transport, cipher, placement),
  /** Returns the plaintext of the first EncryptedData. */
  decrypt: (xml: string, own: KeyPair) => job('decrypt', xml, keyOf(own)),
  sign: (
    xml: string,
    signer: KeyPair,
    { uri, digest, element = '*', method = NS.exclusive, transform = NS.exclusive },
  ) => job('sign', xml, keyOf(signer), signer.certificate.pem, uri, digest, element, method, transform || 'none'),
  /** Returns, for each signature in the document, whether it is valid. */
  verify: async (xml: string, signer: KeyPair): Promise<boolean[]> =>
    JSON.parse(await job('verify', xml, signer.certificate.pem)),
};

/** Calls the JDK's own providers. Algorithms are given by their Java names, and signatures are base64. */
export const jdk = {
  sign: (text: string, signer: KeyPair, name: string) => job('signText', text, keyOf(signer), name),
  verify: async (text: string, signer: KeyPair, name: string, signature: string) =>
    (await job('verifyText', text, signer.certificate.pem, name, signature)) === 'true',
  /** Writes a keystore with the KeyStore API, which, unlike keytool, allows an empty password and per-key passwords. */
  async keystore(password: string, entries: [alias: string, password: string, pair: KeyPair][]) {
    const fields = entries.flatMap(([alias, own, pair]) => [alias, own, keyOf(pair), pair.certificate.pem]);
    return Buffer.from(await job('keystore', password, ...fields), 'base64');
  },
};
