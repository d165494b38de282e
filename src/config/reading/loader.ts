import { Certificate } from '../../security/x509/certificate.js';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import { sameItems } from '../../util/memoize.js';
import type { FileOrContent, Secret } from '../../util/schema.js';
import { decodeSecret } from '../../util/text.js';
import type { Kind } from '../schema/kinds.js';
import type { Catalog, Declared } from './catalog.js';
import type { FileCache } from './file-cache.js';
import { Findings } from './findings.js';
import type { JsonPath } from './json-file.js';

export type Environment = Readonly<Record<string, string | undefined>>;

/**
 * What one object's loading depended on. There is a test for each configuration object and each file that it read,
 * which returns true if a later load would read the same, and the value of each environment variable.
 */
interface Dependencies {
  readonly objects: ((later: Catalog) => boolean)[];
  readonly files: ((later: FileCache) => boolean)[];
  readonly variables: [name: string, value: string | undefined][];
}

interface CachedLoad {
  readonly inputs: readonly unknown[];
  readonly dependencies: Dependencies;
  readonly value: unknown;
  readonly warnings: Findings;
}

const areUnchanged = ({ objects, files, variables }: Dependencies, laterLoader: Loader): boolean =>
  objects.every((test) => test(laterLoader.catalog)) &&
  files.every((test) => test(laterLoader.files)) &&
  variables.every(([name, value]) => laterLoader.environment[name] === value);

const cachedLoads = new WeakMap<Declared<Kind>, CachedLoad>();

const bytesOf = (fileOrContent: Exclude<FileOrContent, string>): Buffer =>
  'text' in fileOrContent ? Buffer.from(fileOrContent.text) : Buffer.from(fileOrContent.base64, 'base64');

/**
 * Returns the name of a file for use in a message. For content that is written inline, it returns the name of the
 * configuration file that contains it.
 */
export const sourceName = (owner: Declared<Kind>, fileOrContent: FileOrContent): string =>
  typeof fileOrContent === 'string' ? owner.resolve(fileOrContent) : owner.json.file;

/**
 * The context for loading one configuration. A step is a function that loads part of it. A step reports its errors to
 * `findings`, and returns undefined for anything that it could not build. In the methods, `owner` is the configuration
 * object that is being loaded, and `path` is the property of that object at which an error is reported.
 */
export class Loader {
  /** Set only on the loader that `cached` passes to a step. */
  private dependencies?: Dependencies;

  constructor(
    readonly catalog: Catalog,
    readonly files: FileCache,
    readonly findings: Findings,
    readonly environment: Environment,
    readonly now: number,
  ) {}

  /**
   * Runs the step that loads an object, or returns the step's result from an earlier load if nothing that the step read
   * has changed. `inputs` must list everything that the step uses without reading it through its loader. Steps must not
   * run concurrently, because they record their reads through callbacks on the shared catalog and file cache.
   */
  async cached<T>(owner: Declared<Kind>, inputs: readonly unknown[], step: (loader: Loader) => Promise<T>): Promise<T> {
    const { catalog, files, findings } = this;
    const previous = cachedLoads.get(owner);
    if (
      previous &&
      // Some warnings depend on the time, such as those about an expiring certificate.
      this.now < previous.warnings.staleAt &&
      sameItems(previous.inputs, inputs) &&
      areUnchanged(previous.dependencies, this)
    ) {
      findings.merge(previous.warnings);
      return previous.value as T;
    }
    const stepLoader = new Loader(catalog, files, new Findings(), this.environment, this.now);
    const dependencies: Dependencies = (stepLoader.dependencies = { objects: [], files: [], variables: [] });
    catalog.onLookUp = (test) => dependencies.objects.push(test);
    files.onUse = (test) => dependencies.files.push(test);
    const value = await step(stepLoader);
    catalog.onLookUp = files.onUse = undefined;
    findings.merge(stepLoader.findings);
    // Nothing is cached if there is any error, because the step may have seen an incomplete configuration.
    if (findings.problems.length === 0)
      cachedLoads.set(owner, { inputs, dependencies, value, warnings: stepLoader.findings });
    return value;
  }

  /**
   * Disables caching for a step that has read something whose changes cannot be detected. It adds a dependency whose
   * test always fails.
   */
  neverReuse(): void {
    this.dependencies?.objects.push(() => false);
  }

  attempt<T>(owner: Declared<Kind>, path: JsonPath, step: () => T | Promise<T>): Promise<T | undefined> {
    return this.findings.attempt(() => owner.json.place(path), step);
  }

  /**
   * Parses a file, or inline content, that `owner` gives at `path`. The result is cached, and `variant` must contain
   * everything besides the content that the result depends on, such as the parser's options.
   */
  async file<T>(
    owner: Declared<Kind>,
    path: JsonPath,
    fileOrContent: FileOrContent,
    variant: unknown,
    parse: (bytes: Buffer) => T | Promise<T>,
  ): Promise<T | undefined> {
    try {
      return await (typeof fileOrContent === 'string'
        ? this.files.parse(owner.resolve(fileOrContent), variant, parse)
        : this.files.parseInline(bytesOf(fileOrContent), variant, parse));
    } catch (thrown) {
      const { code, message, ...details } = signetErrorOrRethrow(thrown).problem;
      return owner.error(
        this.findings,
        path,
        code,
        // The file's name is added, unless the message already has it or the content is inline.
        code === 'FILE_UNREADABLE' || typeof fileOrContent !== 'string'
          ? message
          : `${owner.resolve(fileOrContent)}: ${message}`,
        details,
      );
    }
  }

  /** Resolves a secret that is written as text, as a file or as an environment variable. */
  secret(owner: Declared<Kind>, path: JsonPath, secret: Secret | undefined): Promise<string | undefined> {
    return this.attempt(owner, path, async () => {
      if (typeof secret !== 'object') return secret;
      if ('file' in secret) return decodeSecret(await this.files.read(owner.resolve(secret.file)));
      const value = this.environment[secret.env];
      this.dependencies?.variables.push([secret.env, value]);
      if (typeof value !== 'string')
        throw new SignetError('CONFIG_SECRET_MISSING', `The environment variable ${secret.env} is not set.`);
      return value;
    });
  }

  certificates(owner: Declared<Kind>, path: JsonPath, file: FileOrContent): Promise<Certificate[] | undefined> {
    return this.file(owner, path, file, 'certificates', (bytes) => Certificate.parseFile(bytes));
  }

  /** Loads CA certificates or a chain as one PEM text, as Node's TLS options take them. */
  async pemBundle(owner: Declared<Kind>, path: JsonPath, file: FileOrContent | undefined): Promise<string | undefined> {
    return file && (await this.certificates(owner, path, file))?.map(({ pem }) => pem).join('');
  }
}
