import { bytesToHex } from "@noble/hashes/utils.js";
import { espKeyBytes, type HipKeys, Keymat, type KeymatInput } from "../../shared/crypto/keymat.ts";
import type { EspKeys } from "../../shared/esp/esp_transform.ts";
import type { Hit } from "../../shared/net/hit.ts";
import { espSuites } from "../../shared/registry/esp_suites.ts";
import type { HipCipher } from "../../shared/registry/hip_ciphers.ts";
import { lookUp } from "../../shared/registry/registry.ts";
import type { DhValue } from "../../shared/wire/parameters/base.ts";

/** A host's ESP_INFO: it will receive on `spi`. */
export interface Announcement {
  readonly exchange: Exchange;
  readonly receiver: Hit;
  readonly spi: number;
  readonly keymatIndex: number;
  /** The index of this announcement among those of its exchange. */
  readonly position: number;
  /** The packet that carried the ESP_INFO passed its MAC. */
  readonly authentic: boolean;
}

/** What an I2 has chosen. */
interface Chosen {
  readonly espSuite: number;
  readonly cipher: HipCipher;
  readonly isHybrid: boolean;
}

/** How many announcements before and after an SA's own may be the other half of its rekey. */
const NEIGHBOURS = 8;

/** What one base exchange agreed on, and the SAs that have come of it since. */
export class Exchange {
  readonly initiator: Hit;
  readonly responder: Hit;
  readonly espSuite: number;
  /** The I2 passed its MAC, so the keys are right, and a later packet that fails under them is damaged. */
  confirmed = false;
  readonly #secrets: readonly Uint8Array[];
  readonly #hipKeys;
  readonly #announcements: Announcement[] = [];
  readonly #dhValues = new Set<string>();
  /** The secrets that have followed the first: the hybrid one, and one for each rekey with Diffie-Hellman. */
  #renewals: number;
  #dhAwaitsAnswerTo?: Hit;

  /** `input` is from the initiator's side. `secret` is the exchange's place among the pair's logged `secrets`. */
  constructor(
    readonly input: KeymatInput,
    { espSuite, cipher, isHybrid }: Chosen,
    secrets: readonly Uint8Array[],
    readonly secret: number,
  ) {
    this.espSuite = espSuite;
    this.#renewals = Number(isHybrid);
    this.initiator = input.local;
    this.responder = input.peer;
    this.#secrets = secrets;
    this.#hipKeys = this.keymat(secret).hipKeys(cipher);
  }

  keymat(secret: number): Keymat {
    return new Keymat(this.input, this.#secrets[secret]);
  }

  peerOf(hit: Hit): Hit {
    return hit === this.initiator ? this.responder : this.initiator;
  }

  hipKeys(sender: Hit): HipKeys {
    return sender === this.initiator ? this.#hipKeys.outbound : this.#hipKeys.inbound;
  }

  /** The place in the key log of the secret that is now in use. */
  get currentSecret(): number {
    return this.secret + this.#renewals;
  }

  /** Whether the key log goes as far as the rekeys have. */
  get isLogged(): boolean {
    return this.currentSecret < this.#secrets.length;
  }

  /** Records an ESP_INFO. Returns undefined if it repeats an earlier one, or announces no new SA. */
  announce(receiver: Hit, spi: number, keymatIndex: number, authentic: boolean): Announcement | undefined {
    const known = this.#announcements.findLast((a) => a.receiver === receiver && a.spi === spi);
    if (known && (known.authentic || !authentic)) return undefined;
    const position = this.#announcements.length;
    this.#announcements.push({ exchange: this, receiver, spi, keymatIndex, position, authentic });
    return this.#announcements[position];
  }

  /** Counts the rekeys that make a new KEYMAT. A value from each side is one rekey (RFC 7402 §6.10). */
  noteRekey(sender: Hit, dh: DhValue | undefined): void {
    const value = dh && bytesToHex(dh.value);
    if (value && this.#dhValues.has(value)) return;
    if (value) this.#dhValues.add(value);
    if (this.#dhAwaitsAnswerTo === this.peerOf(sender)) {
      this.#dhAwaitsAnswerTo = undefined;
    } else if (value) {
      this.#renewals++;
      this.#dhAwaitsAnswerTo = sender;
    }
  }

  /**
   * The keys that an SA may have, the likeliest first. A capture can lack either half of a rekey, and cannot tell
   * which UPDATEs the hosts saw, so the ICV decides between the indexes and secrets that RFC 7402 §6.10 allows.
   */
  *candidateKeys({ receiver, keymatIndex, position }: Announcement): Generator<EspKeys> {
    const suite = lookUp(espSuites, this.espSuite);
    if (!suite) return;
    const greater = this.#announcements.slice(Math.max(0, position - NEIGHBOURS), position + NEIGHBOURS)
      .filter((other) => other.receiver !== receiver && other.keymatIndex > keymatIndex);
    const indexes = new Set([keymatIndex, ...greater.map((other) => other.keymatIndex), 0]);
    for (const secret of nearestFirst(this.#secrets.length, this.currentSecret)) {
      const keymat = this.keymat(secret);
      for (const index of indexes) {
        if (index + espKeyBytes(suite) > keymat.length) continue;
        const { inbound, outbound } = keymat.espKeys(suite, index);
        yield { suite: this.espSuite, ...receiver === this.initiator ? inbound : outbound };
      }
    }
  }
}

/** The numbers below `count`, by their distance from `centre`. */
export function nearestFirst(count: number, centre: number): number[] {
  return Array.from({ length: count }, (_, i) => i).sort((a, b) => Math.abs(a - centre) - Math.abs(b - centre));
}
