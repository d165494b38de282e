import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import axe from 'axe-core';
import { chromium } from 'playwright-core';
import { expect } from 'vitest';
import { PROJECT } from '../support/command.js';
import { atEnd } from '../support/files.js';

const onPath = process.env.PATH.split(delimiter)
  .map((folder) => join(folder, 'chromium'))
  .find(existsSync);
const executablePath = process.env.CHROMIUM ?? onPath;
if (!executablePath) throw new Error('Install Chromium, or set CHROMIUM to its path.');

const browser = await chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] });
atEnd(() => browser.close());

/** Opens a page in a fresh profile. `complaints` collects Content-Security-Policy violations and external requests. */
export async function newPage(options = {}) {
  const page = await (await browser.newContext({ viewport: { width: 1000, height: 800 }, ...options })).newPage();
  const complaints = [];
  page.on('console', (message) => /Content.Security.Policy/i.test(message.text()) && complaints.push(message.text()));
  page.on(
    'request',
    (request) => !/^(data:|http:\/\/(localhost|127\.0\.0\.1):)/.test(request.url()) && complaints.push(request.url()),
  );
  return { page, complaints };
}

export const heading = (page, name) => page.getByRole('heading', { name, exact: true, level: 1 }).waitFor();
export const press = (page, name) => page.getByRole('button', { name }).or(page.getByRole('link', { name })).click();
export const screenshot = (page, name) =>
  page.screenshot({ path: join(PROJECT, 'test-results', `${name}.png`), fullPage: true });

export async function givePassword(page, password) {
  await page.getByLabel('User name').fill('alice');
  await page.getByLabel('Password').fill(password);
  await press(page, 'Log in');
}

/** Adds Chromium’s virtual WebAuthn authenticator, which simulates user presence and user verification. */
export async function addAuthenticator(page) {
  const session = await page.context().newCDPSession(page);
  await session.send('WebAuthn.enable');
  const options = {
    protocol: 'ctap2',
    transport: 'internal',
    hasResidentKey: true,
    hasUserVerification: true,
    isUserVerified: true,
  };
  const { authenticatorId } = await session.send('WebAuthn.addVirtualAuthenticator', { options });
  return {
    setVerified: (isUserVerified) => session.send('WebAuthn.setUserVerified', { authenticatorId, isUserVerified }),
  };
}

/** Expects that the page violates no axe-core rule, and that no element overflows the viewport’s width. */
export async function expectAccessible(page) {
  await page.evaluate(axe.source);
  const { violations, passes } = await page.evaluate('axe.run()');
  const tooWide = await page.evaluate(
    '[...document.querySelectorAll("body *")].filter((e) => e.getBoundingClientRect().right > document.documentElement.clientWidth).map((e) => e.tagName)',
  );
  const broken = violations.map(({ id, nodes }) => `${id}: ${nodes[0].html} ${nodes[0].failureSummary}`);
  expect({ at: await page.title(), broken, tooWide }).toMatchObject({ broken: [], tooWide: [] });
  expect(passes.length).toBeGreaterThan(5);
}

export const appSecretOn = async (page) =>
  new URL(await page.locator('a[href^="otpauth:"]').getAttribute('href')).searchParams.get('secret');

export async function giveCode(page, code) {
  await page.locator('[name=code]').fill(code);
  await press(page, 'Verify');
}
