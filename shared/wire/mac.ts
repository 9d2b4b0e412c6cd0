/** HIP_MAC, HIP_MAC_2, RVS_HMAC and RELAY_HMAC (RFC 7401 §6.4.1). */
import { equalBytes } from "@noble/ciphers/utils.js";
import { type HashName, hmac } from "../crypto/hashes.ts";
import { concat } from "./bytes.ts";
import { appendParameters, type Packet, withOwnLength } from "./packet.ts";
import type { Parameter } from "./tlv.ts";

export interface MacKey {
  readonly hash: HashName;
  readonly key: Uint8Array;
}

function mac(before: Uint8Array, { hash, key }: MacKey, hostId: Uint8Array = new Uint8Array()): Uint8Array {
  return hmac(hash, key, withOwnLength(concat(before, hostId)));
}

/** For HIP_MAC_2, `hostId` is the responder's whole HOST_ID parameter as it stood in R1. */
export function appendMac(
  packet: Uint8Array,
  kind: Parameter<Uint8Array>,
  key: MacKey,
  hostId?: Uint8Array,
): Uint8Array {
  return appendParameters(packet, [kind.of(mac(packet, key, hostId))]);
}

/** False if the parameter is missing. */
export function verifyMac(packet: Packet, kind: Parameter<Uint8Array>, key: MacKey, hostId?: Uint8Array): boolean {
  const tlv = packet.find(kind);
  return !!tlv && equalBytes(tlv.contents, mac(packet.bytes.subarray(0, tlv.offset), key, hostId));
}
