import { expect } from 'vitest';
import type { Agent } from '../../support/agent.js';
import { statusOf } from '../../support/xml.js';
import type { SoapCalls } from './tap.js';

export const has = (xml: string, name: string) => new RegExp(`<(\\w+:)?${name}[\\s>]`).test(xml);

/** Returns the messages of one kind that passed through the browser, followed by those that were sent by SOAP. */
export function messagesOf(kind: string, agent: Agent, soapCalls: SoapCalls = []) {
  const bySoap = soapCalls.flatMap(({ request, response }) => [request, response]);
  return [...agent.messages, ...bySoap.map((xml) => ({ xml, binding: 'SOAP' }))].filter(({ xml }) => has(xml, kind));
}

export function expectAssertion(xml: string, { encrypted }: { encrypted: boolean }) {
  expect({
    encrypted: has(xml, 'EncryptedAssertion'),
    clear: has(xml, 'Assertion'),
    showsMail: xml.includes('alice@example.org'),
  }).toEqual({ encrypted, clear: !encrypted, showsMail: !encrypted });
}

/** Expects one LogoutRequest for each of `bindings`, each answered with Success and no second-level status. */
export function expectLogout(bindings: string[], agent: Agent, soapCalls: SoapCalls = [], { encrypted = true } = {}) {
  expect(
    messagesOf('LogoutRequest', agent, soapCalls).map(({ xml, binding }) => ({
      binding,
      encrypted: has(xml, 'EncryptedID'),
      clear: has(xml, 'NameID'),
    })),
  ).toEqual(bindings.map((binding) => ({ binding, encrypted, clear: !encrypted })));
  // ruby-saml puts attribute values in single quotes.
  expect(messagesOf('LogoutResponse', agent, soapCalls).map(({ xml }) => statusOf(xml.replaceAll("'", '"')))).toEqual(
    bindings.map(() => ['Success']),
  );
}
