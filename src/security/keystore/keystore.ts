import { hash, type KeyObject } from 'node:crypto';
import { SignetError } from '../../util/errors.js';
import { buildChain, Certificate, leafCertificates } from '../x509/certificate.js';
import { isJceks, isJks, readJks } from './jks.js';
import {
  type Bag,
  bagsOfJksEntry,
  certificateBag,
  isPkcs12,
  keyBag,
  openKeyBag,
  readPkcs12,
  writePkcs12,
} from './pkcs12.js';

export interface KeyPair {
  readonly privateKey: KeyObject;
  readonly certificate: Certificate;
  /** The certificate, followed by its issuers. */
  readonly chain: readonly Certificate[];
}

export interface KeystoreEntry {
  /** An entry without a name gets a number as its alias, as in keytool. */
  readonly alias: string;
  readonly type: 'privateKey' | 'trustedCertificate';
  readonly chain: readonly Certificate[];
}

export type KeyUse = 'signing' | 'decryption';

/** The contents of a keystore, whether it is a file or an HSM. */
export interface KeystoreContents {
  readonly entries: readonly KeystoreEntry[];
  certificate(alias: string): Certificate;
  has(alias: string): boolean;
  /**
   * Returns a private key's alias as the keystore spells it. Without an alias, the keystore must have exactly one key.
   */
  aliasOfKey(alias: string | undefined): string;
}

interface Entry extends KeystoreEntry {
  /** The PKCS#12 SafeBag, the record in the file that holds this entry's key or certificate. */
  readonly bag: Bag;
  /** False if the file gives the entry no name, so that `alias` is a generated number. */
  readonly hasAlias: boolean;
}

const sameAlias = (a: string | undefined, b: string | undefined): boolean =>
  a !== undefined && a.normalize().toLowerCase() === b?.normalize().toLowerCase();

/** True if the file starts as a PKCS#12, JKS or JCEKS keystore does. */
export const isKeystore = (file: Buffer): boolean => isPkcs12(file) || isJks(file) || isJceks(file);

export const jksIsReadOnly = (): SignetError =>
  new SignetError('KEYSTORE_IS_JKS', 'The keystore is a JKS file, which Signet reads but does not write.', {
    fix: 'Copy its entries to a PKCS#12 file, and use that: signet keys import NEW.p12 --keystore OLD.jks',
  });

/**
 * A PKCS#12 or JKS file as keytool sees it: private keys with their chains, and trusted certificates, by alias. A JKS
 * file cannot be changed.
 */
export class Keystore implements KeystoreContents {
  private readonly certificates: ReadonlyMap<Bag, Certificate>;
  private readonly allEntries: readonly Entry[];
  /** The decrypted keys, by entry and passwords. They are cached because deriving a key from a password is slow. */
  private readonly unlocked = new Map<string, KeyPair>();

  private constructor(
    private readonly bags: readonly Bag[],
    private readonly password: string,
    private readonly iterations?: number,
    private readonly isReadOnly = false,
  ) {
    this.certificates = new Map(
      bags.flatMap((bag) => (bag.certificate ? [[bag, Certificate.parse(bag.certificate)]] : [])),
    );
    this.allEntries = this.findEntries();
  }

  /** Opens a PKCS#12 or JKS file, and verifies its integrity with the password. */
  static open(file: Buffer, password: string): Keystore {
    if (isJceks(file))
      throw new SignetError('KEYSTORE_IS_JKS', 'The file is a JCEKS keystore. Signet reads only PKCS#12 and JKS.');
    if (isJks(file)) return new Keystore(readJks(file, password).flatMap(bagsOfJksEntry), password, undefined, true);
    return new Keystore(readPkcs12(file, password), password);
  }

  /** `iterations` is the key derivation's iteration count, used when the keystore is written. */
  static empty(password: string, iterations?: number): Keystore {
    return new Keystore([], password, iterations);
  }

  get entries(): readonly KeystoreEntry[] {
    return this.allEntries;
  }

  /** Returns the key with this alias, or the only key if no alias is given. Each password is tried in turn. */
  keyPair(alias: string | undefined, ...passwords: string[]): KeyPair {
    const entry = this.keyEntry(alias);
    const cacheKey = JSON.stringify([this.allEntries.indexOf(entry), passwords]);
    const pair = this.unlocked.get(cacheKey) ?? this.unlock(entry, passwords);
    this.unlocked.set(cacheKey, pair);
    return pair;
  }

  /**
   * Returns a trusted certificate, a key's own certificate, or a chain certificate that was named with OpenSSL's
   * -caname.
   */
  certificate(alias: string): Certificate {
    const entry = this.allEntries.find((candidate) => sameAlias(candidate.alias, alias));
    const inChain = [...this.certificates].find(([bag]) => sameAlias(bag.alias, alias))?.[1];
    const found = entry?.chain[0] ?? inChain ?? this.soleUnnamedKey()?.chain[0];
    if (!found) throw this.aliasMissingError(`no certificate with the alias "${alias}"`);
    return found;
  }

  has(alias: string): boolean {
    return this.allEntries.some((entry) => sameAlias(entry.alias, alias));
  }

  hasKey(alias: string): boolean {
    return this.allEntries.some((entry) => entry.type === 'privateKey' && sameAlias(entry.alias, alias));
  }

  aliasOfKey(alias: string | undefined): string {
    return this.keyEntry(alias).alias;
  }

  withKeyPair(alias: string, { privateKey, certificate, chain }: KeyPair, keyPassword = this.password): Keystore {
    const labels = { alias, keyId: hash('sha1', Buffer.concat([certificate.der, Buffer.from(alias)]), 'buffer') };
    const issuers = chain.slice(1).map(({ der }) => certificateBag(der, {}));
    return this.withBags(alias, [
      keyBag(privateKey, keyPassword, labels, this.iterations),
      certificateBag(certificate.der, labels),
      ...issuers,
    ]);
  }

  /** Removes a key, and also its certificates unless another entry uses them. */
  withoutKey(alias: string): Keystore {
    this.requireWritable();
    const { bag: removedKeyBag, chain } = this.keyEntry(alias);
    const certificatesOfOtherEntries = this.allEntries
      .filter(({ bag }) => bag !== removedKeyBag)
      .flatMap((entry) => entry.chain);
    const shouldRemove = (bag: Bag): boolean => {
      const certificate = this.certificates.get(bag);
      // Of the bags that hold a key, a trusted certificate or a certificate that another entry uses, only the key's own
      // bag is removed.
      if (!certificate || bag.trusted || certificatesOfOtherEntries.includes(certificate)) return bag === removedKeyBag;
      // An issuer certificate with its own alias is kept, because the configuration may publish it under that alias.
      return certificate === chain[0] || (!bag.alias && chain.some((link) => link.equals(certificate)));
    };
    return new Keystore(
      this.bags.filter((bag) => !shouldRemove(bag)),
      this.password,
    );
  }

  withTrustedCertificate(alias: string, { der }: Certificate): Keystore {
    return this.withBags(alias, [certificateBag(der, { alias, trusted: true })]);
  }

  toFile(): Buffer {
    this.requireWritable();
    return writePkcs12(this.bags, this.password, this.iterations);
  }

  private requireWritable(): void {
    if (this.isReadOnly) throw jksIsReadOnly();
  }

  private withBags(alias: string, bags: Bag[]): Keystore {
    this.requireWritable();
    if (this.has(alias))
      throw new SignetError('KEYSTORE_ALIAS_TAKEN', `The keystore already has the alias "${alias}".`);
    return new Keystore([...this.bags, ...bags], this.password, this.iterations);
  }

  private findEntries(): Entry[] {
    const certificateBags = [...this.certificates];
    const allCertificates = [...this.certificates.values()];
    const keyBags = this.bags.filter(({ isKey }) => isKey);
    let unnamedCount = 0;
    const aliasFields = (alias?: string): Pick<Entry, 'alias' | 'hasAlias'> => ({
      alias: alias ?? String(++unnamedCount),
      hasAlias: Boolean(alias),
    });

    const keys = keyBags.map((bag): Entry => {
      // A key's certificate is found by its localKeyId, or else by its alias. If neither matches and the file has only
      // one key, the first certificate that issued none of the others is used.
      const bagsWithSameId = certificateBags.filter(
        ([candidateBag]) => bag.keyId !== undefined && candidateBag.keyId === bag.keyId,
      );
      const hasSameAlias = ([candidateBag]: [Bag, Certificate]): boolean => sameAlias(bag.alias, candidateBag.alias);
      const [matchedBag, matchedCertificate] =
        bagsWithSameId.find(hasSameAlias) ?? bagsWithSameId[0] ?? certificateBags.find(hasSameAlias) ?? [];
      const leaf = matchedCertificate ?? (keyBags.length === 1 ? leafCertificates(allCertificates)[0] : undefined);
      return {
        ...aliasFields(bag.alias ?? matchedBag?.alias),
        type: 'privateKey',
        chain: leaf ? buildChain(leaf, allCertificates) : [],
        bag,
      };
    });
    const isOutsideKeyChains = (certificate: Certificate): boolean =>
      !keys.some(({ chain }) => chain.some((link) => link.equals(certificate)));
    // A certificate is an entry of its own if no key's chain has it, or if it is marked as trusted and has no
    // localKeyId, which would tie it to a key.
    const trusted = certificateBags
      .filter(([bag, certificate]) => (bag.trusted && !bag.keyId) || isOutsideKeyChains(certificate))
      .map(([bag, certificate]): Entry => ({
        ...aliasFields(bag.alias),
        type: 'trustedCertificate',
        chain: [certificate],
        bag,
      }));
    return [...keys, ...trusted];
  }

  /** If the file's only entry is a key without a name, any alias selects it. */
  private soleUnnamedKey(): Entry | undefined {
    return this.allEntries.length === 1
      ? this.allEntries.find(({ type, hasAlias }) => type === 'privateKey' && !hasAlias)
      : undefined;
  }

  private keyEntry(alias: string | undefined): Entry {
    const keys = this.allEntries.filter(({ type }) => type === 'privateKey');
    if (alias === undefined) {
      if (keys.length === 1 && keys[0]) return keys[0];
      throw this.aliasMissingError(`${keys.length} private keys, and no alias says which to use`);
    }
    const entry = keys.find((candidate) => sameAlias(candidate.alias, alias)) ?? this.soleUnnamedKey();
    if (!entry) throw this.aliasMissingError(`no private key with the alias "${alias}"`);
    return entry;
  }

  private unlock({ alias, bag, chain }: Entry, passwords: readonly string[]): KeyPair {
    const privateKey = passwords.reduce<KeyObject | undefined>(
      (key, password) => key ?? openKeyBag(bag, password),
      undefined,
    );
    if (!privateKey) throw new SignetError('KEY_PASSWORD_WRONG', `The key password for the alias "${alias}" is wrong.`);
    const allCertificates = [...this.certificates.values()];
    // If the file does not link the key to a certificate, the certificate is found by its public key.
    const certificate = chain[0] ?? allCertificates.find((candidate) => candidate.belongsTo(privateKey));
    if (!certificate?.belongsTo(privateKey)) {
      const mismatch = certificate
        ? `does not match its certificate "${certificate.summary.subject}"`
        : 'has no certificate';
      throw new SignetError('KEY_CERTIFICATE_MISMATCH', `The private key "${alias}" ${mismatch}.`);
    }
    return { privateKey, certificate, chain: buildChain(certificate, allCertificates) };
  }

  private aliasMissingError(what: string): SignetError {
    const aliases = this.allEntries.map(({ alias, type }) => `"${alias}" (${type})`).join(', ') || 'none';
    return new SignetError('KEYSTORE_ALIAS_MISSING', `The keystore has ${what}. Its aliases are: ${aliases}.`);
  }
}
