import { once } from 'node:events';
import { type IncomingMessage, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { deflateRawSync } from 'node:zlib';
import { configure, urlsAt } from './fixture.js';
import { Flows, formBodyOf } from './flows.js';
import type { Input } from './hostile/inputs.js';
import { median, medians, show, target, upTo } from './measure.js';
import { freePort, serve, writeFiles } from './processes.js';

const ROUNDS = Number(process.env.ROUNDS ?? 3);

/**
 * Sends a request with node:http, because fetch takes longer to copy a large body than the server takes to reject it.
 */
async function send(url: string, body?: Buffer): Promise<string> {
  const sent = request(url, { method: body ? 'POST' : 'GET', agent: false }).on('error', () => undefined);
  const [response] = (await once(sent.end(body), 'response')) as [IncomingMessage];
  return text(response);
}

/** Times inputs that exceed one limit, and are therefore rejected before they are parsed. */
async function measureOverLimits(): Promise<void> {
  const port = await freePort();
  const server = await serve(port, configure({ port }), ['--max-old-space-size=256']);
  const validXml = Buffer.from(await (await Flows.create({ port })).issue(), 'base64').toString();
  const encrypted = Buffer.from(
    await (await Flows.create({ port, idp: { encryptAssertions: true, signResponseMessages: false } })).issue(),
    'base64',
  ).toString();
  const form = (xml: string | Buffer): string => formBodyOf(Buffer.from(xml).toString('base64'));
  const bodies = {
    'An inflation bomb of 1 GB': form(deflateRawSync(Buffer.alloc(1e9, ' '))),
    'A message of 3 MB': form(validXml + ' '.repeat(3e6)),
    'A message of 30 MB': form(validXml + ' '.repeat(3e7)),
    'Depth 500,000': form('<a>'.repeat(500_000)),
    '150,000 attributes on one element': form(
      `<a${upTo(150_000)
        .map((at) => ` a${at}=""`)
        .join('')}/>`,
    ),
    '500,000 elements': form(`<a>${'<a/>'.repeat(500_000)}</a>`),
    '1,000 certificates': form(
      validXml.replace(/<ds:X509Certificate>.*?<\/ds:X509Certificate>/, (one) => one.repeat(1000)),
    ),
    '500 encrypted keys': form(
      encrypted.replace(/<xenc:EncryptedKey.*<\/xenc:EncryptedKey>/, (one) => one.replace(/ Id="\w+"/, '').repeat(500)),
    ),
    'A RelayState of 1 MB': `${form(validXml)}&RelayState=${'x'.repeat(1e6)}`,
  };
  for (const [label, encoded] of Object.entries(bodies)) {
    const body = Buffer.from(encoded);
    const refuse = async (): Promise<number> => {
      const began = performance.now();
      const page = await send(urlsAt(port).acs, body);
      if (!page.includes('LIMIT_EXCEEDED')) throw new Error(`${label} was not refused by a limit:\n${page}`);
      return performance.now() - began;
    };
    target(label, (await medians(5, { refuse })).refuse, 'ms', { atMost: 100 });
  }
  await server.stop();
}

/** Measures the server’s CPU time, across all threads, for inputs that stay within each limit. */
async function measureWithinLimits(): Promise<void> {
  // These modules take seconds to generate their keys, so import them only when this benchmark runs.
  const { LARGE_VALID_INPUTS, LARGEST_VALID, WORST_INPUTS } = await import('./hostile/inputs.js');
  const { hostileConfiguration } = await import('./hostile/peers.js');
  const port = await freePort();
  const server = await serve(port, writeFiles(hostileConfiguration(port)));
  const cpuOf = async (label: string, input: Input): Promise<number> => {
    const { url, body } = input.make(`http://127.0.0.1:${port}`);
    const before = server.cpu();
    const code = /<dt>Code<\/dt><dd><code>(\w+)/.exec(
      await send(url, body === undefined ? body : Buffer.from(body)),
    )?.[1];
    if (code !== input.code) {
      console.error(`${label} gave ${code ?? 'a login'}, not ${input.code ?? 'a login'}.`);
      process.exitCode = 1;
    }
    return server.cpu() - before;
  };
  const inputs = Object.entries({ yardstick: LARGEST_VALID, ...LARGE_VALID_INPUTS, ...WORST_INPUTS });
  const times = new Map(inputs.map(([label]) => [label, [] as number[]]));
  await cpuOf('yardstick', LARGEST_VALID);
  for (let round = 0; round < ROUNDS; round++)
    for (const [label, input] of inputs) times.get(label)?.push(await cpuOf(label, input));
  const baseline = median(times.get('yardstick') ?? []);
  show('The largest valid Response', baseline, 'ms of CPU');
  for (const [label] of inputs.slice(1)) target(label, median(times.get(label) ?? []) / baseline, '×', { atMost: 2 });
  await server.stop();
}

export async function limits(): Promise<void> {
  await measureOverLimits();
  await measureWithinLimits();
}
