import { once } from 'node:events';
import { type IncomingMessage, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { deflateRawSync } from 'node:zlib';
import { DEFAULT_LIMITS } from '../src/base/limits.js';
import { parseXml } from '../src/xml/parse.js';
import { configure, urlsAt } from './fixture.js';
import { Flows, formBodyOf } from './flows.js';
import { cpuPer, medians, show, target, upTo } from './measure.js';
import { freePort, serve } from './processes.js';

/** The heap that one parsed message holds, in kB. */
function heapOf(xml: Buffer): number {
  const used = (): number => (globalThis.gc?.(), process.memoryUsage().heapUsed);
  const before = used();
  const held = upTo(20).map(() => parseXml(xml, 'message', DEFAULT_LIMITS));
  return (used() - before) / held.length / 1000;
}

export async function growth(): Promise<void> {
  const sized = async (attributes: number): Promise<[Buffer, () => Promise<number>]> => {
    const [flows, count] = [await Flows.create({ attributes }), Math.ceil(20_000 / attributes)];
    const time = async (): Promise<number> =>
      cpuPer((await flows.responses(count)).map(formBodyOf), (body) => flows.consume(body));
    return [Buffer.from(await flows.issue(), 'base64'), time];
  };
  // Ten and a hundred times the usual size.
  const [[small, timeSmall], [large, timeLarge]] = [await sized(410), await sized(4330)];
  const times = await medians(9, { small: timeSmall, large: timeLarge });
  for (const [xml, time] of [
    [small, times.small],
    [large, times.large],
  ] as const)
    show(`Consuming ${(xml.length / 1000).toFixed(0)} kB`, time, `ms, ${heapOf(xml).toFixed(0)} kB of heap`);
  target('The time for ten times the message', times.large / times.small, '×', { atMost: 11 });
}

/** Not fetch, which spends longer copying a large body than the server does refusing it. */
async function post(url: string, body: Buffer): Promise<string> {
  const sent = request(url, { method: 'POST', agent: false }).on('error', () => undefined);
  const [response] = (await once(sent.end(body), 'response')) as [IncomingMessage];
  return text(response);
}

export async function limits(): Promise<void> {
  const port = await freePort();
  const server = await serve(port, configure({ port }), ['--max-old-space-size=256']);
  const good = Buffer.from(await (await Flows.create({ port })).issue(), 'base64').toString();
  const encrypted = Buffer.from(
    await (await Flows.create({ port, idp: { encryptAssertions: true, signResponseMessages: false } })).issue(),
    'base64',
  ).toString();
  const form = (xml: string | Buffer): string => formBodyOf(Buffer.from(xml).toString('base64'));
  const bodies = {
    'An inflation bomb of 1 GB': form(deflateRawSync(Buffer.alloc(1e9, ' '))),
    'A message of 3 MB': form(good + ' '.repeat(3e6)),
    'A message of 30 MB': form(good + ' '.repeat(3e7)),
    'Depth 500,000': form('<a>'.repeat(500_000)),
    '150,000 attributes on one element': form(
      `<a${upTo(150_000)
        .map((at) => ` a${at}=""`)
        .join('')}/>`,
    ),
    '500,000 elements': form(`<a>${'<a/>'.repeat(500_000)}</a>`),
    '1,000 certificates': form(
      good.replace(/<ds:X509Certificate>.*?<\/ds:X509Certificate>/, (one) => one.repeat(1000)),
    ),
    '500 encrypted keys': form(
      encrypted.replace(/<xenc:EncryptedKey.*<\/xenc:EncryptedKey>/, (one) => one.replace(/ Id="\w+"/, '').repeat(500)),
    ),
    'A RelayState of 1 MB': `${form(good)}&RelayState=${'x'.repeat(1e6)}`,
  };
  for (const [label, encoded] of Object.entries(bodies)) {
    const body = Buffer.from(encoded);
    const refuse = async (): Promise<number> => {
      const began = performance.now();
      const page = await post(urlsAt(port).acs, body);
      if (!page.includes('LIMIT_EXCEEDED')) throw new Error(`${label} was not refused by a limit:\n${page}`);
      return performance.now() - began;
    };
    target(label, (await medians(5, { refuse })).refuse, 'ms', { atMost: 100 });
  }
  await server.stop();
}
