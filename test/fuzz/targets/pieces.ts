import assert from "node:assert/strict";
import { Assembly } from "../../../services/signaling/handlers/assembly.ts";
import { rekey } from "../../../shared/bus/contract/signaling.ts";
import { encapsulate, generateKemKey } from "../../../shared/crypto/hybrid.ts";
import { NULL_HIT } from "../../../shared/net/hit.ts";
import { Malformed } from "../../../shared/wire/bytes.ts";
import { checkParameters } from "../../../shared/wire/known_parameters.ts";
import { buildPacket, Packet } from "../../../shared/wire/packet.ts";
import { HIP_SIGNATURE } from "../../../shared/wire/parameters/base.ts";
import * as p from "../../../shared/wire/parameters/extensions.ts";
import { cutAnnex } from "../../../shared/wire/pieces.ts";
import { Parameters, type Tlv } from "../../../shared/wire/tlv.ts";
import type { Random } from "../../sim/rig/random.ts";
import { VirtualClock } from "../../sim/rig/virtual_clock.ts";
import { alike } from "../../sim/signaling/stories.ts";
import { mutate } from "../mutate.ts";
import type { Target } from "../target.ts";
import { mutateParameters } from "./hip_packets.ts";

function samples(random: Random) {
  const key = generateKemKey(random.bytes);
  const tlvs = [
    p.KEM_KEY.of(key.publicKey),
    p.KEM_CIPHERTEXT.of(encapsulate(key.publicKey, random.bytes)!.ciphertext),
    p.KEM_LIST.of([p.ML_KEM_768]),
    p.ESP_SUITE_LIST.of([65537, 13]),
    p.OLD_SAS_KEPT.of(true),
    p.SA_WITHHELD.of(true),
  ];
  return { key, tlvs };
}

/** Annexes that are cut at random, and whose pieces are damaged and shuffled. Only `Malformed` may be thrown. */
export const pieces: Target = {
  sessionLength: 1000,
  start(random) {
    const { key, tlvs } = samples(random);
    const assembly = new Assembly(new VirtualClock());
    const header = { type: "UPDATE", version: 2, sender: NULL_HIT, receiver: NULL_HIT } as const;
    const queue: Uint8Array[] = [];
    return {
      next() {
        if (queue.length === 0) {
          const annex = mutateParameters(random, [random.pick(tlvs)], tlvs);
          const [first, ...others] = cutAnnex(annex, random.between(0, 1500), random.between(500, 1500));
          queue.push(buildPacket(header, [first, HIP_SIGNATURE.of(random.bytes(4))]));
          queue.push(...others.map((piece) => buildPacket(header, [piece])));
        }
        const [packet] = queue.splice(random.between(0, queue.length - 1), 1);
        return random.chance(0.3) ? mutate(random, [packet]) : packet;
      },
      feed(bytes) {
        try {
          for (const { packet } of assembly.add("peer", { packet: Packet.parse(bytes), arrival: undefined as never })) {
            const annex = new Parameters(packet.annex!);
            checkParameters(annex);
            for (const each of annex.all(p.KEM_KEY)) {
              assert.equal(encapsulate(each, random.bytes)?.secret.length ?? 32, 32);
            }
            for (const each of annex.all(p.KEM_CIPHERTEXT)) assert.equal(!!key.decapsulate(each), each.length === 1088);
          }
          return true;
        } catch (error) {
          if (error instanceof Malformed) return false;
          throw error;
        }
      },
    };
  },
};

/** Two nodes with hybrid keys, one of whose exchanges and rekeys are changed and signed again. No service may throw. */
export const hybridExchanges: Target = {
  sessionLength: 8,
  inputs: 4000,
  start(random) {
    const { tlvs } = samples(random);
    const { net, alice, bob, forger } = alike({}, { seed: random.uint32() });
    let annex: Tlv = tlvs[0];
    const change = (own: Tlv[]) => {
      if (random.chance(0.6)) return own;
      if (random.chance(0.5)) return mutateParameters(random, own, tlvs.slice(2));
      return [...own.filter(({ type }) => type !== p.PIECE.type), ...cutAnnex([annex], 1300, 1300).slice(0, 1)];
    };
    const fits = (all: Tlv[]) => all.reduce((sum, { contents }) => sum + contents.length + 11, 200) <= 2048;
    for (const kind of ["I2", "R2", "UPDATE"] as const) {
      // The forger has the keys of the first exchange only.
      const where = () => alice.secrets.length <= 2 || kind === "UPDATE";
      forger.rewrite({ from: kind === "R2" ? bob : alice, kind, where }, (own) => [change(own)].find(fits) ?? own);
    }
    return {
      next: () => mutate(random, tlvs.slice(0, 2).map(({ contents }) => contents)).subarray(0, 1200),
      feed(contents) {
        annex = { type: random.pick(tlvs.slice(0, 2)).type, contents };
        alice.send(bob, "hello");
        for (const [from, to] of [[alice, bob], [bob, alice]]) {
          if (random.chance(0.6)) from.bus.request(rekey, { peer: to.hit, dh: random.chance(0.7) });
        }
        net.runFor(random.pick([20, 100, 400]));
        return !!alice.association(bob)?.session;
      },
    };
  },
};
