import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { authnRequestQuery, configure, PASSWORD, requireGenuine, urlsAt, USER_COUNT, type Variant } from './fixture.js';
import { upTo } from './measure.js';
import { freePort, serve, type Started } from './processes.js';

export const CONNECTIONS = 16;

/** A server that answers SSO requests for users who are logged in. */
export interface Target extends Pick<Started, 'stop'> {
  readonly url: string;
  readonly cookies: readonly string[];
  readonly check?: (samlResponse: string) => void;
}

export interface Load {
  readonly rate: number;
  readonly p99: number;
}

/** Load-tests a server with wrk, and throws if any reply is a failure or a duplicate. */
export async function wrk({ url, cookies, check }: Target, seconds: number): Promise<Load> {
  const args = ['-t1', `-c${CONNECTIONS}`, `-d${seconds}s`, '-s', 'bench/count-replies.lua', url, '--', ...cookies];
  const { stdout } = await promisify(execFile)('wrk', args, { maxBuffer: 1e8 });
  const { rate, faulty, p99, samples } = JSON.parse(stdout.trim().split('\n').at(-1) ?? '') as Load & {
    faulty: number;
    samples: string;
  };
  if (faulty > 0 || rate === 0) throw new Error(`${faulty} replies from ${url} were failures or repeats.`);
  for (const sample of samples.trim().split(' ')) check?.(sample);
  return { rate, p99 };
}

export const cookiesOf = (response: Response): string[] =>
  response.headers.getSetCookie().map((line) => line.replace(/;.*/, ''));

export const fieldIn = (page: string, name: string): string =>
  new RegExp(`name="${name}" value="([^"]*)"`).exec(page)?.[1]?.replaceAll('&amp;', '&') ?? '';

export interface SignetTarget extends Target, Started {
  readonly urls: ReturnType<typeof urlsAt>;
}

/** Starts Signet with its audit log going to a file, and opens `sessions` sessions by password login. */
export async function signetWith(sessions: number, variant: Variant = {}): Promise<SignetTarget> {
  const port = await freePort();
  const config = configure({ port, ...variant });
  const urls = urlsAt(port);
  const server = await serve(port, config);
  const url = `${urls.idp}/SingleSignOnService?${authnRequestQuery(urls.sp)}`;
  const form = await fetch(url);
  const page = await form.text();
  const headers = { cookie: cookiesOf(form).join('; ') };
  const cookies: string[] = [];
  const logInEvery = async (first: number): Promise<void> => {
    for (let at = first; at < sessions; at += CONNECTIONS) {
      const body = new URLSearchParams({
        request: fieldIn(page, 'request'),
        csrf: fieldIn(page, 'csrf'),
        username: `user${at % USER_COUNT}`,
        password: PASSWORD,
      });
      const reply = await fetch(`${urls.idp}/login`, { method: 'POST', headers, body });
      if (!fieldIn(await reply.text(), 'SAMLResponse')) throw new Error(`A login got HTTP ${reply.status}.`);
      // Keep the cookies of at most 1,000 sessions, evenly spaced.
      if (at % Math.ceil(sessions / 1000) === 0) cookies.push(cookiesOf(reply).join(';'));
    }
  };
  await Promise.all(upTo(CONNECTIONS).map(logInEvery));
  return { ...server, url, cookies, urls, check: requireGenuine };
}
