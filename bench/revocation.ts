import { execFileSync } from 'node:child_process';
import { generateKeyPair } from '../src/security/x509/generate.js';
import { pemOf } from './fixture.js';
import { signetWith } from './load.js';
import { interleave, median, show, target, upTo } from './measure.js';
import { freePort, writeFiles } from './processes.js';
import { publisher, whileLoggingIn } from './publishing.js';

const ENTRIES = 200_000;
const CA = generateKeyPair({ commonName: 'ca', type: 'rsa-2048', days: 30, chain: false }, Date.now());

function crlWith(entries: number): Buffer {
  const line = (at: number): string =>
    `R\t400101000000Z\t200101000000Z,superseded\t${'7'.repeat(24)}${(0x10000000 + at).toString(16).toUpperCase()}\tunknown\t/CN=${at}\n`;
  const cwd = writeFiles({
    'ca.pem': CA.certificate.pem + pemOf(CA),
    'ca.cnf': '[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=sha256\ncertificate=ca.pem\nprivate_key=ca.pem',
    index: upTo(entries).map(line).join(''),
  });
  const pem = execFileSync('openssl', ['ca', '-config', 'ca.cnf', '-gencrl', '-crldays', '1'], {
    cwd,
    maxBuffer: 1e8,
    stdio: 'pipe',
  });
  return Buffer.from(pem.toString().replace(/-----.*-----/g, ''), 'base64');
}

/** Replaces an empty CRL with a large one, and times a running server until its admin console shows the new CRL. */
export async function revocation(): Promise<void> {
  const empty = crlWith(0);
  const large = crlWith(ENTRIES);
  const { runs } = await interleave(3, {
    runs: async () => {
      const { url, publish } = await publisher(empty);
      const port = await freePort();
      const server = await signetWith(1, {
        server: { admin: { port } },
        sp: { certPathValidationEnabled: true },
        published: 'ca',
        idp: { imprintCertificates: true },
        idpPeer: { crlUrls: [url], refreshSeconds: 1 },
      });
      const isShown = async (): Promise<boolean> =>
        (await (await fetch(`http://127.0.0.1:${port}/`)).text()).includes(`${ENTRIES} entries`);
      await isShown();
      return whileLoggingIn(server, () => publish(large), isShown).finally(server.stop);
    },
  });
  show(
    `${ENTRIES} entries, ${(large.length / 1e6).toFixed(1)} MB: fetched and indexed`,
    median(runs.map(({ seconds }) => seconds)),
    's',
  );
  target('The slowest login meanwhile', median(runs.map(({ slowest }) => slowest)), 'ms', { atMost: 100 });
}
