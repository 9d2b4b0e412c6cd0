import type { Sa, Spi } from "../../../shared/bus/contract/forwarder.ts";
import type { DhKey } from "../../../shared/crypto/diffie_hellman.ts";
import type { HashName } from "../../../shared/crypto/hashes.ts";
import { type Drawn, espKeyBytes, type HipKeys, Keymat } from "../../../shared/crypto/keymat.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import { type EspSuite, espSuites } from "../../../shared/registry/esp_suites.ts";
import { lookUp } from "../../../shared/registry/registry.ts";
import { Malformed, u16 } from "../../../shared/wire/bytes.ts";
import { decryptParameters, encryptParameters } from "../../../shared/wire/encrypted.ts";
import { checkParameters, unknownCriticalParameter } from "../../../shared/wire/known_parameters.ts";
import type { MacKey } from "../../../shared/wire/mac.ts";
import type { Packet } from "../../../shared/wire/packet.ts";
import type { EspInfo } from "../../../shared/wire/parameters/base.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import { Parameters, type Tlv } from "../../../shared/wire/tlv.ts";
import type { Terms } from "../exchange/choose_terms.ts";
import type { Host } from "../host.ts";
import type { Identity } from "../identities.ts";
import { type Drop, drop } from "../outcome.ts";

interface Parties {
  readonly host: Host;
  readonly local: Identity;
  readonly peer: Hit;
}

interface Agreement {
  readonly initiator: boolean;
  readonly hash: HashName;
  readonly i: Uint8Array;
  readonly j: Uint8Array;
  readonly dh: DhKey;
  readonly kij: Uint8Array;
  readonly terms: Terms;
}

/** The HIP keys of one base exchange, and the KEYMAT that its ESP keys are drawn from. No byte is drawn twice. */
export class SessionKeys {
  readonly initiator: boolean;
  readonly i: Uint8Array;
  readonly j: Uint8Array;
  readonly hip: Drawn<HipKeys>;
  /** The two halves of the latest Diffie-Hellman exchange. A rekey may renew just one (RFC 7402 §6.10). */
  dh: DhKey;
  #peerValue: Uint8Array;
  #kij: Uint8Array;
  #keymat: Keymat;
  #next: number;
  readonly #parties: Parties;
  readonly #suiteId: number;
  readonly #suite: EspSuite;

  constructor(parties: Parties, { initiator, hash, i, j, dh, kij, terms }: Agreement) {
    const { local, peer } = parties;
    this.#parties = parties;
    this.initiator = initiator;
    [this.i, this.j, this.#peerValue] = [i.slice(), j.slice(), terms.dh.value.slice()];
    this.dh = dh;
    this.#kij = kij;
    this.#keymat = new Keymat({ hash, local: local.hit, peer, i: this.i, j: this.j }, kij);
    this.hip = this.#keymat.hipKeys(lookUp(profiles[local.version].ciphers, terms.cipher)!);
    this.#next = this.hip.end;
    this.#suiteId = terms.espSuite;
    this.#suite = lookUp(espSuites, terms.espSuite)!;
  }

  /** The first byte of KEYMAT that has not been drawn. */
  get nextIndex(): number {
    return this.#next;
  }

  /** Hands the latest secret to the key log. */
  log(): void {
    const { host, local, peer } = this.#parties;
    const [initiator, responder] = this.initiator ? [local.hit, peer] : [peer, local.hit];
    host.options.logSecret?.(initiator, responder, this.#kij);
  }

  /** For the MACs of I2 and R2. */
  exchangeMacKey(direction: "inbound" | "outbound"): MacKey {
    const { host, peer } = this.#parties;
    const swapped = host.peers.dialect(peer).exchangeMacKeysSwapped === true;
    return ((direction === "inbound") !== swapped ? this.hip.inbound : this.hip.outbound).integrity;
  }

  encrypt(parameters: readonly Tlv[]): Tlv {
    return encryptParameters(parameters, this.hip.outbound.encryption, this.#parties.host.random);
  }

  /** An authentic packet's parameters with those inside its ENCRYPTED, once all are known to be readable. */
  open(packet: Packet): Parameters | Drop {
    try {
      const contents = new Parameters([...packet.tlvs, ...decryptParameters(packet, this.hip.inbound.encryption).tlvs]);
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
  draw(index: number): Record<"inbound" | "outbound", (pair: number, spi: Spi) => Sa> {
    const { inbound, outbound, end } = this.#keymat.espKeys(this.#suite, index);
    const suite = this.#suiteId;
    this.#next = end;
    return {
      inbound: (pair, spi) => ({ pair, spi, keys: { suite, ...inbound } }),
      outbound: (pair, spi) => ({ pair, spi, keys: { suite, ...outbound } }),
    };
  }

  /** Starts a new KEYMAT. False, with nothing changed, if the peer's value is not valid or the secret is the old one. */
  renew(dh: DhKey = this.dh, peerValue: Uint8Array = this.#peerValue): boolean {
    const kij = dh.agree(peerValue);
    if (!kij || kij.every((byte, n) => byte === this.#kij[n])) return false;
    [this.dh, this.#peerValue, this.#kij] = [dh, peerValue.slice(), kij];
    this.#keymat = new Keymat(this.#keymat.input, kij);
    this.#next = 0;
    this.log();
    return true;
  }
}
