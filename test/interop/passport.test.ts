import { cpSync, readFileSync } from 'node:fs';
import { generateServiceProviderMetadata } from '@node-saml/node-saml';
import ts from 'typescript';
import { beforeAll, expect, test } from 'vitest';
import { newPage } from '../browser/chromium.js';
import { mustRun, PROJECT, run } from '../support/command.js';
import { Folder } from '../support/files.js';
import { key, keyPem, pems } from '../support/keys.js';
import { freePort } from '../support/net.js';
import { ALICE_ATTRIBUTES } from '../support/site.js';
import { textIn } from '../support/xml.js';
import { SSP_IDP, startSimpleSamlIdp } from './peers/simplesamlphp.js';
import { Daemon } from './tools/daemon.js';
import { tarball } from './tools/package.js';

const examplesIn = (page: string) =>
  [...readFileSync(`${PROJECT}docs/${page}`, 'utf8').matchAll(/^```js\n([^]*?)^```/gm)].map(([, code]) => code);

let folder: Folder;
let idp: Awaited<ReturnType<typeof startSimpleSamlIdp>>;
let port: number;
/** The application is on localhost and the IdP on 127.0.0.1, so that Chromium treats them as two sites. */
let origin: string;

beforeAll(async () => {
  folder = new Folder({ 'key.pem': keyPem(key('app')), 'cert.pem': pems(key('app')) });
  cpSync(`${PROJECT}test/interop/apps/passport`, folder.root, { recursive: true, verbatimSymlinks: true });
  await mustRun('npm', ['install', '--prefer-offline', '--no-audit', await tarball()], { cwd: folder.root });

  origin = `http://localhost:${(port = await freePort())}`;
  const sp = {
    issuer: `${origin}/metadata`,
    callbackUrl: `${origin}/login/callback`,
    logoutCallbackUrl: `${origin}/logout/callback`,
    privateKey: folder.read('key.pem'),
    signatureAlgorithm: 'sha256' as const,
    identifierFormat: null,
  };
  // The IdP is set up once, from passport-saml's metadata, whose only logout binding is HTTP-POST.
  idp = await startSimpleSamlIdp(generateServiceProviderMetadata({ ...sp, publicCerts: folder.read('cert.pem') }));
  const locationOf = (service: string) => new RegExp(`${service} [^>]*Location="([^"]+)"`).exec(idp.metadata)[1];
  folder.write('idp.xml', idp.metadata);
  folder.write('passport.md.js', examplesIn('passport.md')[0]);
  folder.write('passport-saml.json', {
    ...sp,
    publicCert: folder.read('cert.pem'),
    idpIssuer: SSP_IDP,
    idpCert: textIn(idp.metadata, 'X509Certificate'),
    entryPoint: locationOf('SingleSignOnService'),
    logoutUrl: locationOf('SingleLogoutService'),
    disableRequestedAuthnContext: true,
  });
}, 300_000);

/** Runs an application at `origin` during `work`, and gives `work` a new browser. */
async function withApp(file: string, work: (browser) => Promise<void>) {
  const environment = [`PORT=${port}`, `PUBLIC_URL=${origin}`, 'SESSION_SECRET=test'];
  const app = await new Daemon('env', ['-C', folder.root, ...environment, process.execPath, file], 'Listening').start();
  const { page, complaints } = await newPage();
  const user = async () => (await (await page.request.get(`${origin}/`)).json()).user;
  try {
    await work({
      user,
      /** Waits for the password form, and so fails if the IdP still has a session. */
      async logIn(path = '/login') {
        await page.goto(origin + path);
        await page.locator('#username').fill('alice');
        await page.locator('#password').fill('wonderland');
        await page.keyboard.press('Enter');
        await page.waitForURL((url) => url.origin === origin && url.pathname === '/');
        return page.url();
      },
      /** Resolves to the URL at which the logout ends. */
      async logOutAtApp() {
        const answer = page.waitForResponse(`${origin}/logout/callback`);
        await page.setContent('<form method="post" action="/logout"><button>Log out</button></form>');
        await page.getByRole('button').click();
        // The home page shows an empty object when nobody is logged in.
        await page.getByText('{}').waitFor();
        return (await answer).headers().location;
      },
      /** Resolves to the request that took the LogoutRequest to the application. */
      async logOutAtIdp() {
        const request = page.waitForRequest(`${origin}/logout/callback`);
        await page.goto(idp.logoutUrl, { waitUntil: 'commit' });
        await page.waitForURL(/goodbye\.txt$/);
        return { method: (await request).method(), cookie: (await (await request).allHeaders()).cookie };
      },
    });
    expect(complaints).toEqual([]);
  } finally {
    await app.stop();
  }
}

const ALICE = { issuer: SSP_IDP, email: [ALICE_ATTRIBUTES.mail].flat()[0] };

test('a passport-saml application moves to the strategy, with no change at its IdP or in its routes', async () => {
  let before;
  await withApp('before.js', async ({ logIn, logOutAtApp, user }) => {
    expect(await logIn('/login?RelayState=reports')).toBe(`${origin}/?reports`);
    expect((before = await user())).toMatchObject(ALICE);
    await logOutAtApp();
    expect(await user()).toBeUndefined();
  });
  await withApp('after.js', async ({ logIn, logOutAtApp, logOutAtIdp, user }) => {
    expect(await logIn('/login?RelayState=reports')).toBe(`${origin}/?reports`);
    // The transient NameID and the SessionIndex differ for each login.
    const { attributes, nameIDFormat, mail } = before;
    expect(await user()).toMatchObject({ ...ALICE, ...attributes, attributes, nameIDFormat, mail });
    expect([await logOutAtApp(), await user()]).toEqual([`${origin}/`, undefined]);
    await logIn();
    expect(await user()).toMatchObject(ALICE);
    expect([await logOutAtIdp(), await user()]).toEqual([{ method: 'POST', cookie: undefined }, undefined]);
  });
}, 120_000);

test('the example in docs/passport.md logs in and out at the same IdP', () =>
  withApp('passport.md.js', async ({ logIn, logOutAtApp, user }) => {
    expect(await (await fetch(`${origin}/metadata`)).text()).toContain(`entityID="${origin}/metadata"`);
    await logIn();
    expect(await user()).toEqual({ email: ALICE.email });
    expect([await logOutAtApp(), await user()]).toEqual([`${origin}/`, undefined]);
  }));

test('the examples in docs/testing.md pass, and their process ends by itself', async () => {
  const files = examplesIn('testing.md').map((code, index) => folder.write(`example-${index}.test.js`, code));
  const { stdout } = await run(process.execPath, ['--test', '--test-reporter=tap', ...files], { cwd: folder.root });
  expect(stdout).toMatch(/# pass 2\n# fail 0/);
});

test('each export has a doc comment with an example, and the examples pass the type checker with Passport’s types', () => {
  const types = {
    types: ['node'],
    module: ts.ModuleKind.NodeNext,
    strict: true,
    typeRoots: [folder.path('node_modules/@types')],
  };
  const entry = folder.write(
    'exports.ts',
    `export * from 'signet-saml/passport';\nexport * from 'signet-saml/testing';`,
  );
  const program = ts.createProgram([entry], types);
  const checker = program.getTypeChecker();
  const exported = checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(entry)));
  const examples = exported.map((alias) => {
    const symbol = alias.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(alias) : alias;
    const example = ts.displayPartsToString(symbol.getJsDocTags(checker).find(({ name }) => name === 'example')?.text);
    expect([symbol.getDocumentationComment(checker).length > 0, example]).toEqual([
      true,
      expect.stringContaining(alias.name),
    ]);
    return `{\n${example}\n}`;
  });
  const names = exported.map(({ name }) => name);
  expect(names).toEqual(expect.arrayContaining(['Strategy', 'createTestIdp']));
  const source = [
    `import passport from 'passport';\nimport { ${names.join(', ')} } from './exports.js';`,
    `declare const app: import('express').Express, db: any;`,
    `new Strategy({ config: '', passReqToCallback: true }, (request, profile, done) => done(null, [request.ip, profile.userId]));`,
    ...examples,
  ];
  const checked = ts.createProgram([folder.write('examples.ts', source.join('\n'))], types);
  const errors = ts.getPreEmitDiagnostics(checked, checked.getSourceFile(folder.path('examples.ts')));
  expect(errors.map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, ' '))).toEqual([]);
});
