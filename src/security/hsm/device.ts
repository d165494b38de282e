import { hash } from 'node:crypto';
import { createRequire } from 'node:module';
import { messageOf, SignetError } from '../../util/errors.js';
import type { Decryption, Hash, RsaPadding, SignatureScheme } from '../keystore/private-key.js';
import type { KeyName, TokenContents } from './messages.js';

// This file runs in a child process, so that a PKCS#11 library that blocks or crashes cannot block or crash the server.

/** PKCS#11's opaque reference to a slot, session or object. */
type Handle = Buffer;
type Template = { type: number; value?: unknown }[];
interface Mechanism {
  readonly mechanism: number;
  readonly parameter?: object;
}

/**
 * The part of pkcs11js that Signet uses. It is declared here because the package is absent wherever it could not be
 * built.
 */
interface Cryptoki {
  load(path: string): void;
  C_Initialize(options: { flags: number }): void;
  C_GetSlotList(withToken: boolean): Handle[];
  C_GetTokenInfo(slot: Handle): { label: string; flags: number };
  C_OpenSession(slot: Handle, flags: number): Handle;
  C_Login(session: Handle, user: number, pin: string): void;
  C_FindObjectsInit(session: Handle, template: Template): void;
  C_FindObjects(session: Handle, count: number): Handle[];
  C_FindObjectsFinal(session: Handle): void;
  C_GetAttributeValue(session: Handle, object: Handle, template: Template): { value: Buffer }[];
  C_SignInit(session: Handle, mechanism: Mechanism, key: Handle): void;
  C_SignAsync(session: Handle, data: Buffer, output: Buffer): Promise<Buffer>;
  C_DecryptInit(session: Handle, mechanism: Mechanism, key: Handle): void;
  C_DecryptAsync(session: Handle, data: Buffer, output: Buffer): Promise<Buffer>;
  C_DeriveKeyAsync(session: Handle, mechanism: Mechanism, key: Handle, template: Template): Promise<Handle>;
  C_DestroyObject(session: Handle, object: Handle): void;
}
type Binding = { PKCS11: new () => Cryptoki } & Record<`CK${string}`, number>;

const MAX_OBJECTS = 10_000;
/** The output buffer's size, which is enough for an RSA-8192 signature or block. */
const OUTPUT_BYTES = 1024;

/**
 * The errors after which the session must be reopened. They reveal nothing about a ciphertext, so they are thrown.
 * Other decryption errors become 'invalid' to avoid a padding oracle. That includes CKR_DEVICE_ERROR, which some tokens
 * return for bad padding, so the parent process detects a failed token by decrypting a test ciphertext.
 */
const SESSION_LOST =
  /^CKR_(SESSION_(HANDLE_INVALID|CLOSED)|DEVICE_REMOVED|TOKEN_NOT_PRESENT|USER_NOT_LOGGED_IN|CRYPTOKI_NOT_INITIALIZED|(KEY|OBJECT)_HANDLE_INVALID|OPERATION_ACTIVE)/;
/** The errors with which a token refuses a mechanism, its parameters, or its use with a key. */
const UNSUPPORTED =
  /^CKR_(MECHANISM_(PARAM_)?INVALID|ARGUMENTS_BAD|KEY_FUNCTION_NOT_PERMITTED|KEY_TYPE_INCONSISTENT|FUNCTION_NOT_SUPPORTED)/;

/** The DER prefix that precedes each hash in a PKCS#1 v1.5 signature (RFC 8017 section 9.2, note 1). */
const DIGEST_INFO: Record<Hash, string> = {
  sha1: '3021300906052b0e03021a05000414',
  sha256: '3031300d060960864801650304020105000420',
  sha384: '3041300d060960864801650304020205000430',
  sha512: '3051300d060960864801650304020305000440',
};

function loadBinding(): Binding {
  try {
    return createRequire(import.meta.url)('pkcs11js') as Binding;
  } catch (thrown) {
    const [cause] = messageOf(thrown).split('\n');
    throw new SignetError(
      'HSM_MODULE_MISSING',
      `A pkcs11 keystore needs the native module pkcs11js, which cannot be loaded: ${cause}`,
    );
  }
}

/**
 * Runs a step, and ignores the errors for "already initialised" and "already logged in". A library that shares state
 * between processes, such as a proxy, may be in that state because of an earlier process.
 */
function ignoringAlreadyDone(step: () => void): void {
  try {
    step();
  } catch (thrown) {
    if (!/^CKR_(USER_ALREADY_LOGGED_IN|CRYPTOKI_ALREADY_INITIALIZED)/.test(messageOf(thrown))) throw thrown;
  }
}

/** A logged-in connection to one PKCS#11 token. */
export class Device {
  /**
   * The token's error for the most recent decryption that failed. The initial text is reported if a test decryption
   * gives the wrong plaintext without any error from the token.
   */
  lastDecryptionError = 'it gave a wrong result';
  private readonly binding = loadBinding();
  private readonly api = new this.binding.PKCS11();
  private readonly slot: Handle;
  /** This session keeps the login alive, and serves the synchronous calls. */
  private readonly loginSession: Handle;
  private readonly idleSessions: Handle[] = [];
  private readonly keys = new Map<string, { handle: Handle; isEc: boolean }>();

  constructor(library: string, tokenLabel: string, pin: string) {
    const { api } = this;
    api.load(library);
    ignoringAlreadyDone(() => api.C_Initialize({ flags: this.constant('CKF_OS_LOCKING_OK') }));
    const tokens = api.C_GetSlotList(true).map((slot) => ({ slot, ...api.C_GetTokenInfo(slot) }));
    const [token, secondToken] = tokens.filter(({ label }) => label.trimEnd() === tokenLabel);
    if (!token || secondToken) {
      const labels = tokens.map(({ label }) => label.trimEnd()).filter(Boolean);
      throw new Error(
        `${secondToken ? 'several tokens have' : 'no token has'} that label. There are: ${labels.join(', ') || 'none'}`,
      );
    }
    // The last PIN attempt is never used. A service manager restarts a failed process, which would otherwise repeat a
    // wrong PIN until the token is locked.
    if (token.flags & (this.constant('CKF_USER_PIN_FINAL_TRY') | this.constant('CKF_USER_PIN_LOCKED')))
      throw new SignetError(
        'HSM_PIN_REFUSED',
        `The token "${tokenLabel}" is locked, or one wrong PIN away from it, so no PIN was tried.`,
        {
          fix: 'Log in to it once with the vendor’s tool, check keystorePassword, and restart Signet.',
        },
      );
    this.slot = token.slot;
    this.loginSession = this.openSession();
    try {
      ignoringAlreadyDone(() => api.C_Login(this.loginSession, this.constant('CKU_USER'), pin));
    } catch (thrown) {
      if (!messageOf(thrown).startsWith('CKR_PIN_')) throw thrown;
      throw new SignetError('HSM_PIN_REFUSED', `The token "${tokenLabel}" refused the PIN: ${messageOf(thrown)}.`);
    }
  }

  list(): TokenContents {
    const nameOf = (object: Handle): KeyName => ({
      label: this.readAttribute(object, 'CKA_LABEL')?.toString() ?? '',
      id: this.readAttribute(object, 'CKA_ID')?.toString('hex') ?? '',
    });
    // An EC private key object has no public point, so the point is read from the public key with the same ID. If the
    // ID is empty, the label must match too.
    const publicKeys = this.findObjects('CKO_PUBLIC_KEY').map((object) => ({
      ...nameOf(object),
      point: this.readAttribute(object, 'CKA_EC_POINT'),
    }));
    const keys = this.findObjects('CKO_PRIVATE_KEY').map((object) => {
      const name = nameOf(object);
      const point = publicKeys.find(({ id, label }) => id === name.id && (id !== '' || label === name.label))?.point;
      return { ...name, publicValue: this.readAttribute(object, 'CKA_MODULUS') ?? point };
    });
    const certificates = this.findObjects('CKO_CERTIFICATE').flatMap((object) => {
      const der = this.readAttribute(object, 'CKA_VALUE');
      return der ? { ...nameOf(object), der } : [];
    });
    return { keys, certificates };
  }

  /** The data is hashed here, so that the token needs only the basic mechanisms that all tokens support. */
  sign(name: KeyName, data: Buffer, scheme: SignatureScheme): Promise<Buffer> {
    const { handle, isEc } = this.keyNamed(name);
    const digest = hash(scheme.hash, data, 'buffer');
    const parameter = {
      type: this.constant('CK_PARAMS_RSA_PSS'),
      ...this.hashParameters(scheme.hash, scheme.hash),
      saltLen: digest.length,
    };
    const [mechanism, input] = isEc
      ? [{ mechanism: this.constant('CKM_ECDSA') }, digest]
      : scheme.isPss
        ? [{ mechanism: this.constant('CKM_RSA_PKCS_PSS'), parameter }, digest]
        : [
            { mechanism: this.constant('CKM_RSA_PKCS') },
            Buffer.concat([Buffer.from(DIGEST_INFO[scheme.hash], 'hex'), digest]),
          ];
    return this.inSession((session) => {
      if (!this.tryInit(() => this.api.C_SignInit(session, mechanism, handle)))
        throw new SignetError(
          'KEY_UNSUITABLE',
          `The token does not let "${name.label}" sign${scheme.isPss ? ' with PSS' : ''}.`,
        );
      return this.api.C_SignAsync(session, input, Buffer.alloc(OUTPUT_BYTES));
    });
  }

  decrypt(name: KeyName, ciphertext: Buffer, padding: RsaPadding): Promise<Decryption> {
    const { handle } = this.keyNamed(name);
    // Some libraries silently ignore an OAEP label, so a label is reported as unsupported. The caller then uses raw RSA
    // and checks the label itself. (This label is an input of OAEP, not a key's CKA_LABEL.)
    if (padding.scheme === 'oaep' && padding.label.length > 0) return Promise.resolve('unsupported');
    // In the OAEP parameters, `source: 1` is CKZ_DATA_SPECIFIED. CKM_RSA_X_509 is PKCS#11's name for raw RSA.
    const mechanism =
      padding.scheme === 'oaep'
        ? {
            mechanism: this.constant('CKM_RSA_PKCS_OAEP'),
            parameter: {
              type: this.constant('CK_PARAMS_RSA_OAEP'),
              ...this.hashParameters(padding.digest, padding.mask),
              source: 1,
            },
          }
        : { mechanism: this.constant(padding.scheme === 'none' ? 'CKM_RSA_X_509' : 'CKM_RSA_PKCS') };
    return this.inSession(async (session) => {
      try {
        if (!this.tryInit(() => this.api.C_DecryptInit(session, mechanism, handle))) return 'unsupported';
        return await this.api.C_DecryptAsync(session, ciphertext, Buffer.alloc(OUTPUT_BYTES));
      } catch (thrown) {
        return this.recordDecryptionError(thrown);
      }
    });
  }

  /** Performs ECDH. The shared secret applies to one message only, so it is safe to extract it from the token. */
  agree(name: KeyName, point: Buffer): Promise<Buffer | 'invalid'> {
    const { handle } = this.keyNamed(name);
    const parameter = { type: this.constant('CK_PARAMS_EC_DH'), kdf: this.constant('CKD_NULL'), publicData: point };
    const template = this.template({
      CKA_CLASS: this.constant('CKO_SECRET_KEY'),
      CKA_KEY_TYPE: this.constant('CKK_GENERIC_SECRET'),
      // The secret is as long as one coordinate. The point is a format byte followed by two coordinates.
      CKA_VALUE_LEN: (point.length - 1) / 2,
      CKA_TOKEN: false,
      CKA_SENSITIVE: false,
      CKA_EXTRACTABLE: true,
    });
    return this.inSession(async (session) => {
      const derived = await this.api
        .C_DeriveKeyAsync(session, { mechanism: this.constant('CKM_ECDH1_DERIVE'), parameter }, handle, template)
        .catch((thrown: unknown) => this.recordDecryptionError(thrown));
      if (derived === 'invalid') return derived;
      const secret = this.readAttribute(derived, 'CKA_VALUE');
      this.api.C_DestroyObject(session, derived);
      return secret ?? 'invalid';
    });
  }

  private recordDecryptionError(thrown: unknown): 'invalid' {
    this.lastDecryptionError = messageOf(thrown);
    return invalidUnlessSessionLost(thrown);
  }

  /** Returns the value of a PKCS#11 constant. */
  private constant(name: `CK${string}`): number {
    const value = this.binding[name];
    if (value === undefined) throw new Error(`pkcs11js has no ${name}`);
    return value;
  }

  private hashParameters(digest: Hash, mask: Hash): { hashAlg: number; mgf: number } {
    return {
      hashAlg: this.constant(digest === 'sha1' ? 'CKM_SHA_1' : `CKM_${digest.toUpperCase()}`),
      mgf: this.constant(`CKG_MGF1_${mask.toUpperCase()}`),
    };
  }

  private template(values: Record<`CKA_${string}`, unknown>): Template {
    return Object.entries(values).map(([name, value]) => ({ type: this.constant(name as `CK${string}`), value }));
  }

  /** Starts an operation. Returns false if the token does not support it for this key. */
  private tryInit(init: () => void): boolean {
    try {
      init();
      return true;
    } catch (thrown) {
      if (UNSUPPORTED.test(messageOf(thrown))) return false;
      throw thrown;
    }
  }

  private openSession(): Handle {
    return this.api.C_OpenSession(this.slot, this.constant('CKF_SERIAL_SESSION'));
  }

  /** Runs `work` in a session that nothing else is using, because a PKCS#11 session runs one operation at a time. */
  private async inSession<T>(work: (session: Handle) => Promise<T>): Promise<T> {
    const session = this.idleSessions.pop() ?? this.openSession();
    try {
      return await work(session);
    } finally {
      this.idleSessions.push(session);
    }
  }

  private findObjects(kind: `CKO_${string}`, attributes: Record<`CKA_${string}`, unknown> = {}): Handle[] {
    const { api, loginSession } = this;
    const found = [] as Handle[];
    api.C_FindObjectsInit(loginSession, this.template({ CKA_CLASS: this.constant(kind), ...attributes }));
    for (let batch; found.length < MAX_OBJECTS && (batch = api.C_FindObjects(loginSession, 100)).length > 0;)
      found.push(...batch);
    api.C_FindObjectsFinal(loginSession);
    return found;
  }

  /** Returns undefined for an attribute that the object does not have. */
  private readAttribute(object: Handle, attribute: `CKA_${string}`): Buffer | undefined {
    try {
      return this.api.C_GetAttributeValue(this.loginSession, object, [{ type: this.constant(attribute) }])[0]?.value;
    } catch (thrown) {
      // A lost session is rethrown, and any other error is taken to mean that the attribute is absent.
      return void invalidUnlessSessionLost(thrown);
    }
  }

  private keyNamed({ label, id }: KeyName): { handle: Handle; isEc: boolean } {
    const cachedKey = this.keys.get(`${id} ${label}`);
    if (cachedKey) return cachedKey;
    const handle = this.findObjects('CKO_PRIVATE_KEY', { CKA_LABEL: label }).find(
      (object) => (this.readAttribute(object, 'CKA_ID')?.toString('hex') ?? '') === id,
    );
    if (!handle) throw new Error(`it no longer has the private key "${label}"`);
    const key = { handle, isEc: this.readAttribute(handle, 'CKA_EC_PARAMS') !== undefined };
    this.keys.set(`${id} ${label}`, key);
    return key;
  }
}

function invalidUnlessSessionLost(thrown: unknown): 'invalid' {
  if (SESSION_LOST.test(messageOf(thrown))) throw thrown;
  return 'invalid';
}
