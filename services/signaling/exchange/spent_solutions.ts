import { hashes } from "../../../shared/crypto/hashes.ts";
import { concat } from "../../../shared/wire/bytes.ts";
import { type Drop, drop } from "../core/outcome.ts";

/**
 * The different I2s that one solution pays for (the N of RFC 7401 §8). The second is for the honest I2 that an
 * eavesdropper's damaged copy has outrun.
 */
const I2S_PER_SOLUTION = 2;

const fingerprint = (bytes: Uint8Array): string => hashes.sha256(bytes).subarray(0, 16).toBase64();

interface Solution {
  readonly i: Uint8Array;
  readonly j: Uint8Array;
}

/**
 * The solutions of one R1's puzzles that have been used. Each entry cost a Diffie-Hellman operation, which bounds how
 * fast the tables grow, and they go with their R1.
 */
export class SpentSolutions {
  /** The #I of each I2 that was authentic. A replay would make the same keys again. */
  readonly #accepted = new Set<string>();
  /** By #I and #J, so that knowing an initiator's #I does not spend its solution: each bad I2, and why it was refused. */
  readonly #refused = new Map<string, Map<string, Drop>>();

  /** Why this I2 is worth no work. One that comes again gets the same NOTIFY, since the first may have been lost. */
  check({ i, j }: Solution, i2: Uint8Array): Drop | undefined {
    if (this.#accepted.has(i.toBase64())) return drop("replayed");
    const refused = this.#refused.get(fingerprint(concat(i, j)));
    if (!refused) return undefined;
    const earlier = refused.get(fingerprint(i2));
    if (!earlier && refused.size < I2S_PER_SOLUTION) return undefined;
    return drop("spent-puzzle", { notify: earlier?.notify, data: earlier?.data });
  }

  accept({ i }: Solution): void {
    this.#accepted.add(i.toBase64());
  }

  refuse({ i, j }: Solution, i2: Uint8Array, refusal: Drop): void {
    const id = fingerprint(concat(i, j));
    this.#refused.set(id, (this.#refused.get(id) ?? new Map()).set(fingerprint(i2), refusal));
  }
}
