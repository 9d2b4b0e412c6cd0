import { equalBytes } from "@noble/ciphers/utils.js";
import { utf8ToBytes } from "@noble/hashes/utils.js";
import { hashes, hmac } from "../../../shared/crypto/hashes.ts";
import { type Hit, hitToBytes, NULL_HIT } from "../../../shared/net/hit.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { concat, Reader, u16, u32 } from "../../../shared/wire/bytes.ts";
import { buildPacket, headerOffsets, Packet } from "../../../shared/wire/packet.ts";
import {
  DH_GROUP_LIST,
  DIFFIE_HELLMAN,
  ESP_TRANSFORM,
  HIT_SUITE_LIST,
  PUZZLE,
  puzzleOffsets,
  TRANSPORT_FORMAT_LIST,
} from "../../../shared/wire/parameters/base.ts";
import { KEM_LIST, suiteParameters } from "../../../shared/wire/parameters/extensions.ts";
import { LOCATOR_SET, type WireLocator } from "../../../shared/wire/parameters/locator_set.ts";
import { NAT_TRAVERSAL_MODE, TRANSACTION_PACING } from "../../../shared/wire/parameters/nat.ts";
import { NETWORK_TAGS } from "../../../shared/wire/parameters/network.ts";
import { REG_INFO, type RegInfo } from "../../../shared/wire/parameters/rendezvous.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import { appendSignature } from "../../../shared/wire/signature.ts";
import { TLV_HEADER_BYTES } from "../../../shared/wire/tlv.ts";
import { generateDhKey } from "../core/diffie_hellman.ts";
import type { Identity } from "../core/identities.ts";
import type { Policy } from "../core/policy.ts";
import type { Replica } from "../core/replica.ts";
import { modesParameter } from "../core/signaling_modes.ts";
import type { DhKeySlot } from "../session/session_keys.ts";
import { SpentSolutions } from "./spent_solutions.ts";

/** 2^(37 - 32) seconds. */
const PUZZLE_LIFETIME = 37;
export const PUZZLE_TIME: Millis = seconds(2 ** (PUZZLE_LIFETIME - 32));

const TIME_BYTES = 4;

/** All that R1 says, apart from keys. Initiators for whom it is the same share an R1. */
export interface OfferTerms {
  readonly policy: Policy;
  /** The groups that it has public values for. */
  readonly groups: readonly number[];
  /** Those of the policy, as the speed of this host orders them. */
  readonly espSuites: readonly number[];
  readonly difficulty: number;
  readonly natModes: readonly number[];
  readonly pacing: number;
  readonly services?: RegInfo;
  readonly networkTags: readonly Uint8Array[];
  readonly locators: readonly WireLocator[];
}

/**
 * One precomputed R1. The responder keeps nothing for an initiator: #I holds the time of the I1 and a MAC over that
 * time, the initiator's HIT and its address. So an I2 also proves that its sender can be reached at that address.
 */
export class Offer {
  /** The Opaque field, by which an I2 finds its offer. */
  readonly id: number;
  /** One for each group that the R1 has a public value for. The sessions that it leads to share them. */
  readonly dhSlots: readonly DhKeySlot[];
  /** The whole HOST_ID parameter, which HIP_MAC_2 covers. */
  readonly hostId: Uint8Array;
  readonly spent: SpentSolutions = new SpentSolutions();
  readonly #secret: Uint8Array;
  readonly #r1: Uint8Array;
  readonly #puzzleAt: number;
  readonly #puzzleBytes: number;

  /** Throws `Malformed` if the R1 would be too large. */
  constructor(replica: Replica, readonly local: Identity, readonly terms: OfferTerms, readonly generation: bigint) {
    const { policy, difficulty, natModes, services, locators } = terms;
    const { version, hit: sender, anonymous } = local;
    const profile = profiles[version];
    const lists = profile.negotiatesLists;
    this.id = Number(generation & 0xffffn);
    const keys = terms.groups.map((group) => generateDhKey(group, replica.random));
    this.dhSlots = keys.map((key) => ({ group: key.group, key }));
    this.#secret = replica.random(32);
    this.#puzzleBytes = profile.puzzleBytes ?? hashes[local.hash].outputLen;
    const unsigned = buildPacket({ type: "R1", version, sender, receiver: NULL_HIT, anonymous }, [
      !policy.dialect.requiredParametersOnly && profile.r1Counter.of(generation),
      locators.length > 0 && LOCATOR_SET.of({ locators }),
      PUZZLE.of({ difficulty, lifetime: PUZZLE_LIFETIME, opaque: 0, i: new Uint8Array(this.#puzzleBytes) }),
      lists && DH_GROUP_LIST.of(policy.dhGroups),
      DIFFIE_HELLMAN.of(keys),
      profile.cipherList.of(policy.ciphers),
      natModes.length > 0 && NAT_TRAVERSAL_MODE.of(natModes),
      natModes.length > 0 && TRANSACTION_PACING.of(terms.pacing),
      profile.hostId.of(local),
      lists && HIT_SUITE_LIST.of(policy.hitSuites),
      terms.networkTags.length > 0 && NETWORK_TAGS.of(terms.networkTags),
      services && REG_INFO.of(services),
      lists && TRANSPORT_FORMAT_LIST.of([ESP_TRANSFORM.type]),
      ...suiteParameters(terms.espSuites),
      policy.kems.length > 0 && KEM_LIST.of(policy.kems),
      policy.signalingModes.some((mode) => mode !== "default") && modesParameter(policy.signalingModes),
    ]);
    this.#r1 = appendSignature(unsigned, local);
    const parsed = Packet.parse(this.#r1);
    this.#puzzleAt = parsed.find(PUZZLE)!.offset + TLV_HEADER_BYTES;
    this.hostId = parsed.find(profile.hostId)!.whole;
  }

  r1For(initiator: Hit, address: IpAddress, now: Millis): Uint8Array {
    const r1 = this.#r1.slice();
    r1.set(hitToBytes(initiator), headerOffsets.receiver);
    r1.set(
      concat(u16(this.id), this.#puzzle(u32(now >>> 0), initiator, address)),
      this.#puzzleAt + puzzleOffsets.opaque,
    );
    return r1;
  }

  /** How long ago this #I was given to this initiator, or undefined if it never was. */
  ageOf(i: Uint8Array, initiator: Hit, address: IpAddress, now: Millis): Millis | undefined {
    const time = i.subarray(0, TIME_BYTES);
    if (!equalBytes(i, this.#puzzle(time, initiator, address))) return undefined;
    return (now >>> 0) - new Reader(time).u32() >>> 0;
  }

  /** No I2 can refer to it any more, so its private keys go, also from the sessions that were made with them. */
  expire(): void {
    for (const slot of this.dhSlots) slot.key = undefined;
  }

  #puzzle(time: Uint8Array, initiator: Hit, address: IpAddress): Uint8Array {
    const mac = hmac(this.local.hash, this.#secret, concat(time, utf8ToBytes(`${initiator} ${address}`)));
    return concat(time, mac).subarray(0, this.#puzzleBytes);
  }
}
