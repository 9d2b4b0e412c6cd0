import { equalBytes } from "@noble/ciphers/utils.js";
import type { Sa, Spi } from "../../../shared/bus/contract/forwarder.ts";
import type { HashName } from "../../../shared/crypto/hashes.ts";
import { type Encapsulation, hybridSecret } from "../../../shared/crypto/hybrid.ts";
import { espKeyBytes, type EspKeys, type HipKeys, Keymat } from "../../../shared/crypto/keymat.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import { type EspSuite, espSuites } from "../../../shared/registry/esp_suites.ts";
import type { HipCipher } from "../../../shared/registry/hip_ciphers.ts";
import { lookUp } from "../../../shared/registry/registry.ts";
import { concat, Malformed, u16 } from "../../../shared/wire/bytes.ts";
import { decryptParameters, encryptParameters } from "../../../shared/wire/encrypted.ts";
import { checkParameters, unknownCriticalParameter } from "../../../shared/wire/known_parameters.ts";
import type { MacKey } from "../../../shared/wire/mac.ts";
import type { Packet } from "../../../shared/wire/packet.ts";
import type { EspInfo } from "../../../shared/wire/parameters/base.ts";
import { PIECE } from "../../../shared/wire/parameters/extensions.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import { Parameters, type Tlv } from "../../../shared/wire/tlv.ts";
import type { DhKey } from "../core/diffie_hellman.ts";
import type { Identity } from "../core/identities.ts";
import { type Drop, drop } from "../core/outcome.ts";
import type { Replica } from "../core/replica.ts";
import type { Terms } from "../core/terms.ts";
import { keep, type Kept, NO_BYTES, recall } from "./kept.ts";

type Direction = "inbound" | "outbound";

interface Parties {
  readonly replica: Replica;
  readonly local: Identity;
  readonly peer: Hit;
}

/**
 * Where this host's Diffie-Hellman key is kept. The key of an R1 may serve many initiators, so its slot belongs to the
 * R1 and is emptied when that expires: no session keeps a key that would open another's traffic.
 */
export interface DhKeySlot {
  readonly group: number;
  key?: DhKey;
}

export interface KemSecret extends Encapsulation {
  /** This host made the ML-KEM key, and the peer the ciphertext. */
  readonly isOwnKey: boolean;
}

interface Agreement {
  readonly initiator: boolean;
  readonly hash: HashName;
  readonly i: Uint8Array;
  readonly j: Uint8Array;
  readonly dh: DhKeySlot;
  readonly kij: Uint8Array;
  readonly terms: Terms;
}

/** The HIP keys of one base exchange, and the KEYMAT that its ESP keys are drawn from. No byte is drawn twice. */
export class SessionKeys {
  readonly initiator: boolean;
  /** ESP's keys depend on ML-KEM too. The HIP keys never do, since I2 needs them. */
  readonly isHybrid: boolean;
  /** The two halves of the latest Diffie-Hellman exchange. A rekey may renew just one (RFC 7402 §6.10). */
  #dh: DhKeySlot;
  #peerValue: Kept;
  /** What KEYMAT is drawn from: Kij, or the hybrid secret. */
  #secret: Kept;
  #isReady: boolean;
  #next: number;
  readonly #i: Kept;
  readonly #j: Kept;
  /** The HIP keys of each direction: the encryption key, and then the integrity key. */
  readonly #hip: Readonly<Record<Direction, Kept>>;
  readonly #parties: Parties;
  readonly #hash: HashName;
  readonly #cipher: HipCipher;
  readonly #suiteId: number;
  readonly #suite: EspSuite;

  constructor(parties: Parties, { initiator, hash, i, j, dh, kij, terms }: Agreement) {
    this.#parties = parties;
    this.initiator = initiator;
    this.isHybrid = terms.kem !== undefined;
    this.#isReady = !this.isHybrid;
    this.#dh = dh;
    [this.#i, this.#j, this.#secret, this.#peerValue] = [i, j, kij, terms.dh.value].map(keep);
    this.#hash = hash;
    this.#cipher = lookUp(profiles[parties.local.version].ciphers, terms.cipher)!;
    this.#suiteId = terms.espSuite;
    this.#suite = lookUp(espSuites, terms.espSuite)!;
    const { inbound, outbound, end } = this.#keymat.hipKeys(this.#cipher);
    const joined = ({ encryption, integrity }: HipKeys): Kept => keep(concat(encryption.key, integrity.key));
    this.#hip = { inbound: joined(inbound), outbound: joined(outbound) };
    this.#next = end;
  }

  get dhGroup(): number {
    return this.#dh.group;
  }

  /** This host's half of the latest Diffie-Hellman exchange, unless that was the key of an R1 which has expired. */
  get dhKey(): DhKey | undefined {
    return this.#dh.key;
  }

  /** The solution of the puzzle. */
  get j(): Uint8Array {
    return recall(this.#j);
  }

  get #keymat(): Keymat {
    const { local, peer } = this.#parties;
    return new Keymat(
      { hash: this.#hash, local: local.hit, peer, i: recall(this.#i), j: this.j },
      recall(this.#secret),
    );
  }

  cameFrom(i: Uint8Array, j: Uint8Array): boolean {
    return keep(i) === this.#i && keep(j) === this.#j;
  }

  hip(direction: Direction): HipKeys {
    const [bytes, cipher] = [recall(this.#hip[direction]), this.#cipher];
    return {
      encryption: { cipher, key: bytes.slice(0, cipher.keyBytes) },
      integrity: { hash: this.#hash, key: bytes.slice(cipher.keyBytes) },
    };
  }

  /** The first byte of KEYMAT that has not been drawn. */
  get nextIndex(): number {
    return this.#next;
  }

  /** False while a hybrid base exchange lacks its second secret, and no ESP key may be drawn. */
  get isReady(): boolean {
    return this.#isReady;
  }

  /** Hands the latest secret to the key log. */
  log(): void {
    const { replica, local, peer } = this.#parties;
    const [initiator, responder] = this.initiator ? [local.hit, peer] : [peer, local.hit];
    const label = this.isHybrid && this.#isReady ? "HYBRID" : "KIJ";
    replica.options.logSecret?.(initiator, responder, recall(this.#secret), label);
  }

  /** Completes a hybrid base exchange. */
  addKemSecret(kem: Encapsulation): void {
    this.#secret = keep(this.#combine(recall(this.#secret), { ...kem, isOwnKey: this.initiator }));
    this.#isReady = true;
    this.log();
  }

  /** The key for the MAC of I2 or R2. */
  exchangeMacKey(direction: Direction): MacKey {
    const { replica, peer } = this.#parties;
    const swapped = replica.peers.dialect(peer).exchangeMacKeysSwapped === true;
    return this.hip((direction === "inbound") !== swapped ? "inbound" : "outbound").integrity;
  }

  /** False with the NULL cipher, whose ENCRYPTED hides nothing. */
  get encrypts(): boolean {
    return this.hip("outbound").encryption.key.length > 0;
  }

  encrypt(parameters: readonly Tlv[]): Tlv {
    return encryptParameters(parameters, this.hip("outbound").encryption, this.#parties.replica.random);
  }

  /** An authentic packet's parameters with those in its annex and ENCRYPTED, once all are known to be readable. */
  open(packet: Packet): Parameters | Drop {
    if (packet.has(PIECE) && !packet.annex) return drop("unexpected-piece");
    try {
      const outer = new Parameters([...packet.tlvs, ...packet.annex ?? []]);
      const hidden = decryptParameters(outer, this.hip("inbound").encryption);
      const contents = new Parameters([...outer.tlvs, ...hidden.tlvs]);
      checkParameters(contents);
      const critical = unknownCriticalParameter(contents);
      if (!critical) return contents;
      const notify = "UNSUPPORTED_CRITICAL_PARAMETER_TYPE";
      return drop("unknown-critical-parameter", { notify, data: u16(critical.type) });
    } catch (error) {
      if (!(error instanceof Malformed)) throw error;
      return drop(error.reason, { notify: "INVALID_SYNTAX" });
    }
  }

  canDraw(index: number): boolean {
    return index >= this.#next && index + espKeyBytes(this.#suite) <= this.#keymat.length;
  }

  /** RFC 7402 §6.5. */
  allowsFirst({ oldSpi, newSpi, keymatIndex }: EspInfo): boolean {
    return oldSpi === 0 && newSpi !== 0 && this.canDraw(keymatIndex);
  }

  /** The keys of one SA pair. The caller has checked `canDraw`. */
  draw(index: number): Record<Direction, (pair: number, spi: Spi) => Sa> {
    const { inbound, outbound, end } = this.#keymat.espKeys(this.#suite, index);
    const saWith = ({ encryption, authentication }: EspKeys) => (pair: number, spi: Spi): Sa => ({
      pair,
      spi,
      keys: { suite: this.#suiteId, encryption, authentication: authentication.length > 0 ? authentication : NO_BYTES },
    });
    this.#next = end;
    return { inbound: saWith(inbound), outbound: saWith(outbound) };
  }

  /**
   * Starts a new KEYMAT. False, with nothing changed, if the peer's value is not valid, the secret is the old one, or
   * hybrid keys would lose their ML-KEM secret.
   */
  renew(dh: DhKey, isNew: boolean, peerValue: Uint8Array = recall(this.#peerValue), kem?: KemSecret): boolean {
    const kij = dh.agree(peerValue);
    if (!kij || equalBytes(kij, recall(this.#secret)) || (this.isHybrid && !kem)) return false;
    if (isNew) this.#dh = { group: dh.group, key: dh };
    this.#peerValue = keep(peerValue);
    this.#secret = keep(kem ? this.#combine(kij, kem) : kij);
    this.#next = 0;
    this.log();
    return true;
  }

  #combine(kij: Uint8Array, kem: KemSecret): Uint8Array {
    const [own, theirs] = [this.dhKey!.value, recall(this.#peerValue)];
    const dhValues = kem.isOwnKey ? [own, theirs] as const : [theirs, own] as const;
    return hybridSecret({ i: recall(this.#i), j: this.j, kij, dhValues, kem });
  }
}
