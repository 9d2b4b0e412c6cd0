import assert from "node:assert/strict";
import { parseHostIdentity, UnusableKey } from "../../../shared/crypto/identity.ts";
import { hipCiphers } from "../../../shared/registry/hip_ciphers.ts";
import { lookUp } from "../../../shared/registry/registry.ts";
import { Malformed } from "../../../shared/wire/bytes.ts";
import { decryptParameters } from "../../../shared/wire/encrypted.ts";
import { knownParameters } from "../../../shared/wire/known_parameters.ts";
import { appendParameters, HEADER_BYTES, Packet } from "../../../shared/wire/packet.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import type { Tlv } from "../../../shared/wire/tlv.ts";
import { decoderFor, framesOf, ownCaptures } from "../../captures/captures.ts";
import type { Random } from "../../sim/rig/random.ts";
import { mutate } from "../mutate.ts";
import type { Target } from "../target.ts";

let captured: Uint8Array[] | undefined;

function capturedPackets(): Uint8Array[] {
  return captured ??= ownCaptures.flatMap((name) => {
    const decoder = decoderFor(name, "");
    return framesOf(name).flatMap((frame) =>
      decoder.decode(frame).filter(({ type }) => type !== "ESP").map(({ length }) => frame.bytes.subarray(-length))
    );
  });
}

/** One parameter is changed, dropped, repeated or joined by another of a known type, and the framing stays sound. */
export function mutateParameters(random: Random, tlvs: readonly Tlv[], donors: readonly Tlv[]): Tlv[] {
  const contents = donors.map(({ contents }) => contents);
  const at = random.between(0, tlvs.length - 1);
  const choice = tlvs.length === 0 ? 0 : random.between(0, 7);
  if (choice === 0) return [...tlvs, { type: random.pick(knownParameters).type, contents: mutate(random, contents) }];
  if (choice === 1) return [...tlvs, random.pick(donors)];
  if (choice === 2) return tlvs.toSpliced(at, 1);
  return tlvs.with(at, { type: tlvs[at].type, contents: mutate(random, contents, tlvs[at].contents) });
}

/** The parser may only refuse a packet with `Malformed`, and a key with `UnusableKey`. */
export const hipPackets: Target = {
  sessionLength: 2000,
  start(random) {
    const seeds = capturedPackets();
    const packets = seeds.map(Packet.parse);
    const donors = packets.flatMap(({ tlvs }) => tlvs);
    const encryption = { cipher: lookUp(hipCiphers, 1)!, key: new Uint8Array() };
    return {
      next() {
        if (random.chance(0.4)) return mutate(random, seeds);
        const { bytes, tlvs } = random.pick(packets);
        const changed = mutateParameters(random, tlvs, donors);
        const fits = changed.reduce((sum, { contents }) => sum + contents.length + 11, HEADER_BYTES) <= 2048;
        return fits ? appendParameters(bytes.subarray(0, HEADER_BYTES), changed) : mutate(random, seeds);
      },
      feed(bytes) {
        try {
          const packet = Packet.parse(bytes);
          assert.equal(packet.tlvs.reduce((sum, { whole }) => sum + whole.length, HEADER_BYTES), packet.bytes.length);
          const { hostId } = profiles[packet.version];
          for (const parameters of [packet, decryptParameters(packet, encryption)]) {
            for (const kind of knownParameters) if (kind.type !== hostId.type) parameters.all(kind);
            for (const value of parameters.all(hostId)) parseHostIdentity(packet.version, value);
          }
          return true;
        } catch (error) {
          if (error instanceof Malformed || error instanceof UnusableKey) return false;
          throw error;
        }
      },
    };
  },
};
