import { DEFAULT_LIMITS } from '../src/util/limits.js';
import { parseXml } from '../src/xml/parse.js';
import { Flows, formBodyOf } from './flows.js';
import { cpuPer, medians, show, target, upTo } from './measure.js';

/** Returns the heap size of one parsed message, in kB. */
function heapOf(xml: Buffer): number {
  const used = (): number => (globalThis.gc?.(), process.memoryUsage().heapUsed);
  const before = used();
  const parsedMessages = upTo(20).map(() => parseXml(xml, 'message', DEFAULT_LIMITS));
  return (used() - before) / parsedMessages.length / 1000;
}

/** Measures how the time and memory to consume a Response grow with its size. */
export async function growth(): Promise<void> {
  const sized = async (attributes: number): Promise<[Buffer, () => Promise<number>]> => {
    const flows = await Flows.create({ attributes });
    const count = Math.ceil(20_000 / attributes);
    const time = async (): Promise<number> =>
      cpuPer((await flows.responses(count)).map(formBodyOf), (body) => flows.consume(body));
    return [Buffer.from(await flows.issue(), 'base64'), time];
  };
  // These attribute counts give ten and a hundred times the size of a typical Response.
  const [small, timeSmall] = await sized(410);
  const [large, timeLarge] = await sized(4330);
  const times = await medians(9, { small: timeSmall, large: timeLarge });
  for (const [xml, time] of [
    [small, times.small],
    [large, times.large],
  ] as const)
    show(`Consuming ${(xml.length / 1000).toFixed(0)} kB`, time, `ms, ${heapOf(xml).toFixed(0)} kB of heap`);
  target('The time for ten times the message', times.large / times.small, '×', { atMost: 11 });
}
