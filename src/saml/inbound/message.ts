import type { Binding } from '../../federation/metadata/model.js';
import type { Peer } from '../../federation/peers/peer.js';
import { Decryptor } from '../../security/encryption/decrypt.js';
import type { Signed } from '../../security/signing/verify.js';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import type { WorkBudget } from '../../util/work-budget.js';
import { type Element, optionalChild, requiredAttribute } from '../../xml/dom.js';
import type { QName } from '../../xml/namespaces.js';
import type { InboundMessage } from '../bindings/decode.js';
import type { ValidationContext } from '../context.js';
import type { Endpoint } from '../endpoint.js';
import { type NameId, readNameId } from '../parts/name-id.js';
import { rejectReboundPrefixes } from './plaintext.js';

/** A description of one signature or encryption on a message, for display. */
export interface Protection {
  /** The local name of the element that is signed or encrypted. */
  readonly part: string;
  /** A text that names the algorithms, and the signer of a signature. */
  readonly how: string;
}

/** A message from a known peer, signed as the settings for that peer require. Only `validateMessage` creates one. */
export class ValidatedMessage {
  readonly root: Element;
  readonly id: string;
  readonly binding: Binding;
  readonly relayState: string | undefined;
  readonly protections: Protection[] = [];
  private decryptor?: Decryptor;

  constructor(
    readonly endpoint: Endpoint,
    readonly peer: Peer,
    private readonly inbound: InboundMessage,
    /** The verified signature that covers the message. It is undefined only if the settings do not require one. */
    readonly signed: Signed | undefined,
    private readonly context: ValidationContext,
  ) {
    this.root = signed?.element ?? inbound.root;
    this.id = requiredAttribute(this.root, 'ID');
    this.binding = inbound.binding;
    this.relayState = inbound.relayState;
    if (signed) this.recordSignature(signed);
  }

  get budget(): WorkBudget {
    return this.context.budget;
  }

  get loginHint(): string | undefined {
    return this.inbound.loginHint;
  }

  recordSignature({ element, algorithm, signer }: Signed): void {
    const chain = signer.path.map(({ summary }) => summary.subject).join(' ← ');
    this.recordProtection(element, `Signed with ${algorithm}; ${signer.basis}: ${chain}`);
  }

  private recordProtection({ localName }: Element, how: string): void {
    const part = localName ?? '';
    if (!this.protections.some((protection) => protection.part === part && protection.how === how))
      this.protections.push({ part, how });
  }

  /**
   * Decrypts an element in place. `coveringSignature` is the verified signature over the ciphertext, if there is one.
   */
  async decrypt(container: Element, expected: QName, coveringSignature: Signed | undefined): Promise<Element> {
    const { credentials, entityId, limits } = this.endpoint;
    // Unsigned CBC ciphertext is always refused outside a Response. A request succeeds with any well-formed plaintext,
    // so success would tell an attacker that altered ciphertext had valid padding (a padding oracle).
    const refuseUnsignedCbc = this.endpoint.refuseUnsignedCbc || this.root.localName !== 'Response';
    const policy = {
      keys: credentials.decryption,
      recipient: entityId,
      legacy: this.peer.settings.allowLegacyAlgorithms,
      blocked: this.peer.settings.blockedAlgorithms,
      refuseUnsignedCbc,
      limits,
      budget: this.budget,
    };
    const decryptor = (this.decryptor ??= new Decryptor(policy, this.inbound.ids));
    const decryptAndCheck = async (): Promise<{ content: Element; how: string }> => {
      const { content, cipher, keyTransport } = await decryptor.decryptElement(
        container,
        expected,
        // `narrowedTo` throws unless the container really is inside the signed element.
        Boolean(coveringSignature?.narrowedTo(container)),
      );
      rejectReboundPrefixes(content);
      return { content, how: `Encrypted with ${cipher}; key transport ${keyTransport}` };
    };
    const { content, how } = await this.context.checks.runAsync(
      `Decrypt ${container.localName}`,
      decryptAndCheck(),
      (result) => result.how,
    );
    this.recordProtection(content, how);
    return content;
  }

  /** Reads the NameID or EncryptedID that is a direct child of `parent`. */
  async nameIdIn(parent: Element, coveringSignature: Signed | undefined): Promise<NameId | undefined> {
    const clear = optionalChild(parent, 'saml:NameID');
    const encrypted = optionalChild(parent, 'saml:EncryptedID');
    if (clear && encrypted)
      throw new SignetError('MESSAGE_INVALID', `${parent.localName} has both a NameID and an EncryptedID.`);
    const node = encrypted ? await this.decrypt(encrypted, 'saml:NameID', coveringSignature) : clear;
    return node && readNameId(node, this.peer.rules.trimValues);
  }

  /**
   * True if the message has CBC ciphertext that no signature covers, and that an attacker could therefore have altered.
   */
  get hasUnsignedCbc(): boolean {
    return this.decryptor?.sawUnsignedCbc ?? false;
  }

  /**
   * Runs checks on decrypted content. If the message has unsigned CBC ciphertext, every failure is reported to the
   * sender as DECRYPTION_FAILED, so that errors reveal nothing about the plaintext.
   */
  async hidingCbcErrors<T>(step: () => Promise<T>): Promise<T> {
    try {
      return await step();
    } catch (thrown) {
      // An HSM outage is reported as such, because it does not depend on the ciphertext.
      throw this.hasUnsignedCbc && !signetErrorOrRethrow(thrown).code.startsWith('HSM_')
        ? signetErrorOrRethrow(thrown).disguisedAs('DECRYPTION_FAILED')
        : thrown;
    }
  }
}
