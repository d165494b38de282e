import { expect, test } from 'vitest';
import { AWKWARD_EXTENSIONS, withExtensions } from '../support/extensions.js';
import { spSite } from '../support/flows.js';
import { key } from '../support/keys.js';
import { MockIdp } from '../support/mock-peers.js';
import { METADATA_PATH } from '../support/site.js';
import { schemaErrors, xmlsecVerdicts } from './tools/xml-tools.js';

test.each(AWKWARD_EXTENSIONS)(
  'metadata and a request pass xmlsec1 and the schemas with the extension %j',
  async (xml) => {
    const site = await spSite(new MockIdp('home'), { sp: withExtensions(xml) });
    const metadata = (await site.agent().get(site.sp + METADATA_PATH)).body;
    const request = (await site.agent().get(`${site.sp}/login`)).message.xml;
    for (const document of [metadata, request]) {
      expect(await schemaErrors(document)).toEqual([]);
      expect(await xmlsecVerdicts(document, key('sp signing'))).toEqual([true]);
    }
  },
);
