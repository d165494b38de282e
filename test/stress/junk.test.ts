import { expect, test } from 'vitest';
import { ROUTES } from '../../src/saml/endpoint.js';
import { idpAndSp, Site } from '../support/site.js';

test('malformed input on any route gets a 4xx error or a normal page, never a 500', async () => {
  const site = await Site.start(idpAndSp());
  const names = [
    'SAMLRequest',
    'SAMLResponse',
    'RelayState',
    'sp',
    'idp',
    'request',
    'handle',
    'returnTo',
    'username',
    'csrf',
    '__proto__',
  ];
  const junk = [
    '',
    '%',
    '&&==',
    ...['%00%0d%0a', '%ff', 'PGEvPg==', 'http://['].flatMap((value) => names.map((name) => `${name}=${value}`)),
  ];
  const statuses = new Set();
  for (const url of [site.idp, site.sp].flatMap((base) => Object.values(ROUTES).map((path) => base + path))) {
    for (const query of junk) {
      const headers = { cookie: 'signet-browser-=; =; signet-x', 'x-original-url': query };
      const pages = [
        await site.agent().get(`${url}?${query}`, headers),
        await site.agent().request(url, { method: 'POST', body: query, headers }),
      ];
      for (const { status } of pages) statuses.add(Math.floor(status / 100));
    }
  }
  expect([...statuses].sort()).toEqual([2, 3, 4]);
  expect((await site.agent().get(`${site.url}/%zz`)).code).toBe('NOT_FOUND');
  expect(
    (
      await site
        .agent()
        .request(`${site.idp}/login`, { method: 'POST', body: 'x', headers: { 'content-encoding': 'gzip' } })
    ).code,
  ).toBe('REQUEST_INVALID');
});
