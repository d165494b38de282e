import { randomBytes } from 'node:crypto';
import { DIGEST_BYTES, type PasswordHash, pbkdf2Work } from './hash-formats.js';
import { randomScryptHash } from './password-hash.js';

/**
 * Hashes of one cost class take equally long to check. PBKDF2 has one class for each digest, whatever the rounds,
 * because some products give each user another number of rounds, and the missing rounds can be made up exactly.
 */
const costClassOf = ({ scheme, cost }: PasswordHash): string =>
  JSON.stringify([scheme, scheme === 'pbkdf2' ? cost.digest : cost]);

/** Returns the work of a check, for comparing hashes of one cost class. */
const workOf = (hash: PasswordHash): number => (hash.scheme === 'pbkdf2' ? pbkdf2Work(hash) : 1);

/**
 * Makes every refused password cost the same work, whichever name it came with: one hash of each cost class in the
 * users file. The user's own hash stands for its class, and a decoy, which no password matches, for each other class.
 * Waiting out the difference would not do, because an attacker who loads the server slows hashing but not a timer.
 */
export class Decoys {
  private readonly byClass = new Map<string, PasswordHash>();
  /** The decoy that takes the place of the user's hash when there is none to check. */
  readonly standIn: PasswordHash;

  constructor(hashes: readonly PasswordHash[]) {
    for (const hash of hashes) {
      const costClass = costClassOf(hash);
      const decoy = this.byClass.get(costClass);
      if (!decoy || workOf(hash) > workOf(decoy))
        this.byClass.set(costClass, {
          ...hash,
          salt: randomBytes(hash.salt.length),
          key: randomBytes(hash.key.length),
        });
    }
    const [first = randomScryptHash()] = this.byClass.values();
    this.standIn = first;
  }

  get classCount(): number {
    return this.byClass.size;
  }

  /** Returns the decoys to check after a password has failed to match `checked`. */
  after(checked: PasswordHash): PasswordHash[] {
    const checkedClass = costClassOf(checked);
    return [...this.byClass].flatMap(([costClass, decoy]): PasswordHash[] => {
      const isChecked = costClass === checkedClass;
      if (decoy.scheme !== 'pbkdf2') return isChecked ? [] : [decoy];
      // The key is one block long, so that the work equals the rounds. One round is added, because 0 is not allowed.
      const { digest } = decoy.cost;
      const rounds = workOf(decoy) - (isChecked ? workOf(checked) : 0) + 1;
      return [{ ...decoy, cost: { digest, rounds }, key: Buffer.alloc(DIGEST_BYTES[digest]) }];
    });
  }
}
