import { deflateRawSync } from 'node:zlib';
import { expect } from 'vitest';
import type { Agent, Page } from '../../support/agent.js';
import { eventually } from '../../support/net.js';
import type { Site } from '../../support/site.js';
import { base64 } from '../../support/xml.js';

/** Delivers the message on a page with one text in its XML replaced, and with its signature left as it was. */
export function deliverAltered(agent: Agent, page: Page, text: string | RegExp, replacement: string) {
  const { xml, fields, binding } = page.message!;
  const altered = xml.replace(text, replacement);
  expect(altered).not.toBe(xml);
  const name = 'SAMLRequest' in fields! ? 'SAMLRequest' : 'SAMLResponse';
  if (binding === 'POST') return agent.follow(agent.submit(page, { [name]: base64(altered) }));
  const parameter = `${name}=${encodeURIComponent(base64(deflateRawSync(altered)))}`;
  return agent.open(page.location.replace(new RegExp(`${name}=[^&]*`), parameter));
}

/** Makes a change that only a signature can reveal, by adding white space to the message's root element. */
export const deliverWithAddedSpace = (agent: Agent, page: Page) => deliverAltered(agent, page, /<\/[\w:]+>\s*$/, ' $&');

/** Returns the code that Signet logged for an error page. The log of a child process can arrive after the page. */
export async function refusalCode(site: Site, page: Page) {
  expect(page.reference).toBeDefined();
  return (await eventually(() => site.causeOf(page))).code;
}
