import { sign } from 'node:crypto';
import { promisify } from 'node:util';
import { requireGenuine, SIGNER } from './fixture.js';
import { Flows, formBodyOf } from './flows.js';
import { nodeSamlConsumes, samlifyConsumes, samlifyIssues } from './libraries.js';
import { cpuPer, medians, show, target, upTo } from './measure.js';

const ROUNDS = 15;
const SIGNED_INFO = Buffer.alloc(700, 'x');
const signOnPool = promisify(sign);

/** Measures the CPU time of `issue` per Response, then checks that the Responses are distinct and the last is valid. */
async function timeIssuing(
  count: number,
  issue: () => Promise<string>,
  check?: (response: string) => void,
): Promise<number> {
  // Keep only the start of each Response, which holds its ID. Keeping all of it would add garbage collection time.
  const starts = new Set<string>();
  let last = '';
  const time = await cpuPer(upTo(count), async () => starts.add(atob((last = await issue()).slice(0, 400))));
  if (starts.size !== count) throw new Error('Two replies were the same.');
  check?.(last);
  return time;
}

const timeConsuming = async (flows: Flows, count: number): Promise<number> =>
  cpuPer((await flows.responses(count)).map(formBodyOf), (body) => flows.consume(body));

export async function issue(): Promise<void> {
  const usual = await Flows.create();
  const encrypted = await Flows.create({ idp: { encryptAssertions: true } });
  const twice = (once: () => unknown) => async () => [await once(), await once()];
  const times = await medians(ROUNDS, {
    bare: () =>
      cpuPer(
        upTo(400),
        twice(() => sign('sha256', SIGNED_INFO, SIGNER.privateKey)),
      ),
    pooled: () =>
      cpuPer(
        upTo(400),
        twice(() => signOnPool('sha256', SIGNED_INFO, SIGNER.privateKey)),
      ),
    signet: () => timeIssuing(400, () => usual.issue(), requireGenuine),
    encrypted: () => timeIssuing(200, () => encrypted.issue()),
    samlify: () => timeIssuing(40, samlifyIssues, requireGenuine),
  });
  show('Two bare signatures', times.bare, 'ms');
  show('Two bare signatures on the thread pool', times.pooled, 'ms');
  show('Signet', times.signet, 'ms');
  show('Signet, encrypted', times.encrypted, 'ms');
  show('samlify', times.samlify, 'ms');
  target('Signet against the bare signatures', times.signet / times.bare, '×', { atMost: 1.3 });
}

export async function consume(): Promise<void> {
  const usual = await Flows.create();
  const encrypted = await Flows.create({ idp: { encryptAssertions: true } });
  const chained = await Flows.create({
    published: 'ca',
    idp: { imprintCertificates: true },
    sp: { certPathValidationEnabled: true },
  });
  const times = await medians(ROUNDS, {
    signet: () => timeConsuming(usual, 500),
    chained: () => timeConsuming(chained, 500),
    encrypted: () => timeConsuming(encrypted, 200),
    nodeSaml: async () => cpuPer(await usual.responses(30), nodeSamlConsumes),
    samlify: async () => cpuPer(await usual.responses(30), samlifyConsumes),
  });
  show('Signet, pinned key', times.signet, 'ms');
  show('Signet, three-certificate chain', times.chained, 'ms');
  show('Signet, encrypted', times.encrypted, 'ms');
  show('node-saml', times.nodeSaml, 'ms');
  show('samlify', times.samlify, 'ms');
  target('Signet’s rate against node-saml’s', times.nodeSaml / times.signet, '×', { atLeast: 12 });
  target('Chain against pinned key', times.chained / times.signet, '×', { atMost: 1.2 });
}
