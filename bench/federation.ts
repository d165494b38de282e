import { renameSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { element, serialize } from '../src/xml/build.js';
import { keyInfo, signElement } from '../src/xmlsec/sign.js';
import { authnRequestQuery, SP_KEY, spEntity } from './fixture.js';
import { fieldIn, signetWith } from './load.js';
import { show, target, upTo } from './measure.js';
import { writeFiles } from './processes.js';

export async function signedFederation(entities: number): Promise<string> {
  const root = element('md:EntitiesDescriptor', { ID: '_federation' }, upTo(entities).map(spEntity));
  return serialize(
    await signElement(
      root,
      { privateKey: SP_KEY.privateKey, algorithm: 'RSA_SHA256', keyInfo: keyInfo(SP_KEY.chain) },
      0,
    ),
  );
}

/** Swaps a large signed aggregate in under a running server, and logs in without pause until its last SP is known. */
export async function federation(): Promise<void> {
  for (const entities of [500, 5000]) {
    const xml = await signedFederation(entities);
    const server = await signetWith(1, { federation: await signedFederation(1) });
    const logsIn = async (url: string): Promise<boolean> =>
      fieldIn(await (await fetch(url, { headers: { cookie: server.cookies[0] ?? '' } })).text(), 'SAMLResponse') !== '';
    const newcomer = `${server.urls.idp}/SingleSignOnService?${authnRequestQuery(`https://sp${entities - 1}.example.org`)}`;
    for (let count = 0; count < 2000; count++) await logsIn(server.url);
    writeFiles({ 'data/next.xml': xml }, server.config);
    globalThis.gc?.();
    const before = server.resident();

    renameSync(`${server.config}/data/next.xml`, `${server.config}/data/federation.xml`);
    const began = performance.now();
    let [slowest, peak] = [0, before];
    for (let known = false; !known;) {
      const sent = performance.now();
      if (!(await logsIn(server.url))) throw new Error('A login failed during the load.');
      known = await logsIn(newcomer);
      [slowest, peak] = [Math.max(slowest, performance.now() - sent), Math.max(peak, server.resident())];
      await sleep(2);
    }
    show(
      `${entities} entities, ${(xml.length / 1e6).toFixed(1)} MB: from saved to in use`,
      (performance.now() - began) / 1000,
      's',
    );
    target('  The slowest login meanwhile', slowest, 'ms', { atMost: 100 });
    await sleep(20_000);
    show(
      '  Resident: before',
      before,
      `MB; at the peak ${peak.toFixed(0)}; 20 seconds later ${server.resident().toFixed(0)}`,
    );
    await server.stop();
  }
}
