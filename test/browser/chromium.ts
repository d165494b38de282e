import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';
import { PROJECT } from '../support/command.js';
import { atEnd } from '../support/files.js';

const onPath = process.env.PATH.split(delimiter)
  .map((folder) => join(folder, 'chromium'))
  .find(existsSync);
const executablePath = process.env.CHROMIUM ?? onPath;
if (!executablePath) throw new Error('Install Chromium, or set CHROMIUM to its path.');

const browser = await chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] });
atEnd(() => browser.close());

/** A page in a fresh profile. `complaints` collects what the Content-Security-Policy blocked, and any outside request. */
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
