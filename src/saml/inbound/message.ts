import type { WorkBudget } from '../../base/work-budget.js';
import { signetErrorOrRethrow, SignetError } from '../../errors.js';
import type { Binding } from '../../metadata/model.js';
import type { Peer } from '../../peers/peer.js';
import { type Element, optionalChild, requiredAttribute } from '../../xml/dom.js';
import type { QName } from '../../xml/namespaces.js';
import { Decryptor } from '../../xmlsec/decrypt.js';
import type { Signed } from '../../xmlsec/verify.js';
import type { InboundMessage } from '../bindings/inbound.js';
import type { Endpoint } from '../endpoint.js';
import type { ValidationContext } from '../exchange.js';
import { type NameId, readNameId } from '../parts/name-id.js';
import { rejectReboundPrefixes } from './plaintext.js';

/** One thing that protected a message, for people to read. */
export interface Protection {
  readonly part: string;
  readonly how: string;
}

/** A message from a known peer that has met the signature policy. Only the gate makes one. */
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
    /** Undefined only where the policy lets this message through unsigned. */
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
    if (!this.protections.some((known) => known.part === part && known.how === how))
      this.protections.push({ part, how });
  }

  /** `cover` is the verified signature over the ciphertext, if there is one. */
  async decrypt(container: Element, expected: QName, coveringSignature: Signed | undefined): Promise<Element> {
    const { credentials, entityId, limits } = this.endpoint;
    // An unsigned request succeeds on any well-formed plaintext, which no disguise of its failures could hide.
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
    const open = async (): Promise<{ content: Element; how: string }> => {
      const { content, cipher, keyTransport } = await decryptor.decryptElement(
        container,
        expected,
        Boolean(coveringSignature?.narrowedTo(container)),
      );
      rejectReboundPrefixes(content);
      return { content, how: `Encrypted with ${cipher}; key transport ${keyTransport}` };
    };
    const { content, how } = await this.context.checks.runAsync(
      `Decrypt ${container.localName}`,
      open(),
      (result) => result.how,
    );
    this.recordProtection(content, how);
    return content;
  }

  /** The NameID or EncryptedID directly in `parent`. */
  async nameIdIn(parent: Element, coveringSignature: Signed | undefined): Promise<NameId | undefined> {
    const [clear, encrypted] = [optionalChild(parent, 'saml:NameID'), optionalChild(parent, 'saml:EncryptedID')];
    if (clear && encrypted)
      throw new SignetError('MESSAGE_INVALID', `${parent.localName} has both a NameID and an EncryptedID.`);
    const node = encrypted ? await this.decrypt(encrypted, 'saml:NameID', coveringSignature) : clear;
    return node && readNameId(node);
  }

  /** Anyone could have altered some of its ciphertext. */
  get hasUnsignedCbc(): boolean {
    return this.decryptor?.sawUnsignedCbc ?? false;
  }

  /** Runs checks on decrypted content. If anyone could have altered the ciphertext, their failures all look alike. */
  async hidingCbcErrors<T>(step: () => Promise<T>): Promise<T> {
    try {
      return await step();
    } catch (thrown) {
      // An HSM is away whatever the ciphertext.
      throw this.hasUnsignedCbc && !signetErrorOrRethrow(thrown).code.startsWith('HSM_')
        ? signetErrorOrRethrow(thrown).disguisedAs('DECRYPTION_FAILED')
        : thrown;
    }
  }
}
