import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { Agent } from './agent.js';
import { MAIN, mustRun, mustSignet, PROJECT, serve, signet } from './command.js';
import { Folder } from './files.js';
import { freePort } from './net.js';

export const PASSWORD_OF_USER = 'a long password';

/** Returns the contents of a Markdown page's code blocks in the given language. */
export const blocksIn = (page: string, language: string) =>
  [...readFileSync(PROJECT + page, 'utf8').matchAll(new RegExp(`^\`\`\`${language}\\n([^]*?)^\`\`\``, 'gm'))].map(
    ([, text]) => text,
  );

/** Simulates an admin who starts with an empty folder and the built `signet` command. */
export class Admin {
  readonly folder = new Folder();
  logs = [];

  constructor(readonly url: string) {}

  static async inEmptyFolder() {
    return new Admin(`http://127.0.0.1:${await freePort()}`);
  }

  static async afterInit(...more: string[]) {
    const admin = await Admin.inEmptyFolder();
    await admin.must('init', '.', '--url', admin.url, ...more);
    return admin;
  }

  /** Returns an Admin with a copy of this folder and a new port, which avoids generating keys again. */
  async copy() {
    const admin = await Admin.inEmptyFolder();
    cpSync(this.folder.root, admin.folder.root, { recursive: true });
    admin.folder.editJson('config/server.json', (server) => {
      server.publicUrl = admin.url;
      server.listen.port = Number(new URL(admin.url).port);
    });
    return admin;
  }

  run(...args: string[]) {
    return signet(args, { cwd: this.folder.root, input: PASSWORD_OF_USER });
  }

  must(...args: string[]) {
    return mustSignet(args, { cwd: this.folder.root, input: PASSWORD_OF_USER });
  }

  /** Runs a command line from the docs in a shell, replacing the example's words with `values`. */
  type(line: string, values: Record<string, string> = {}) {
    const typed = line.replace(/\S+/g, (word) => values[word] ?? word);
    if (/https:\/\/\S*example\.org/.test(typed)) throw new Error(`An example's host is left in: ${typed}`);
    const script = `signet() { "${process.execPath}" "${MAIN}" "$@"; }; ${typed}`;
    return mustRun('bash', ['-c', script], { cwd: this.folder.root, input: PASSWORD_OF_USER });
  }

  async serve() {
    this.logs = (await serve(this.folder.path('config'))).logs;
  }

  json(name: string) {
    return JSON.parse(this.folder.read(name));
  }

  /** Returns the content of every file, so that a test can assert that nothing changed. */
  snapshot() {
    const files = readdirSync(this.folder.root, { recursive: true, withFileTypes: true }).filter((entry) =>
      entry.isFile(),
    );
    return Object.fromEntries(
      files.map(({ parentPath, name }) => [`${parentPath}/${name}`, readFileSync(`${parentPath}/${name}`, 'latin1')]),
    );
  }

  logIn(
    url: string,
    { username = 'maria', password = PASSWORD_OF_USER, stopAt = undefined, agent = new Agent() } = {},
  ) {
    return agent.logIn(url, { username, password, stopAt });
  }
}
