import { Malformed } from "../../../shared/wire/bytes.ts";
import { Packet, type PacketType } from "../../../shared/wire/packet.ts";
import * as p from "../../../shared/wire/parameters/base.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import * as nat from "../../../shared/wire/parameters/nat.ts";
import * as reg from "../../../shared/wire/parameters/rendezvous.ts";
import { HIP_TRANSPORT_MODE } from "../../../shared/wire/parameters/transport_mode.ts";
import type { Tlv } from "../../../shared/wire/tlv.ts";
import { ScriptedPeer } from "../../sim/conformance/scripted_peer.ts";
import { ip } from "../../sim/rig/datagram.ts";
import type { Random } from "../../sim/rig/random.ts";
import type { Target } from "../target.ts";
import { mutateParameters } from "./hip_packets.ts";

/** Sound requests, for the association as it stands. */
function requests(peer: ScriptedPeer, random: Random): Tlv[][] {
  const { spi, index } = peer;
  const endpoint = { address: ip("198.51.100.1"), port: 10500 };
  const locator = { address: ip("198.51.100.9"), traffic: "both", preferred: true, lifetime: 60, spi } as const;
  const candidate = { ...locator, candidate: { port: 7, kind: "host", priority: 9 } } as const;
  const info = (oldSpi: number, newSpi: number, keymatIndex = index) => p.ESP_INFO.of({ keymatIndex, oldSpi, newSpi });
  const ack = p.ACK.of([0, 1, 2, 3].map(() => random.between(0, 12)));
  return [
    [info(spi, spi + 1), ack],
    [info(spi, spi + 1, 0), p.DIFFIE_HELLMAN.of([peer.dh])],
    [info(0, spi + random.between(2, 9)), LOCATOR_SET.of({ locators: [locator] })],
    [info(spi + random.between(0, 9), 0)],
    [info(spi, spi), LOCATOR_SET.of({ locators: [locator, candidate] })],
    [ack, p.ECHO_REQUEST_SIGNED.of(random.bytes(8)), p.ECHO_REQUEST_UNSIGNED.of(random.bytes(900))],
    [
      nat.CANDIDATE_PRIORITY.of(7),
      nat.NOMINATE.of(true),
      nat.NAT_TRAVERSAL_MODE.of([3]),
      nat.MAPPED_ADDRESS.of(endpoint),
    ],
    [reg.REG_REQUEST.of({ lifetime: 100, types: [1, 2, 3] })],
    [
      reg.REG_INFO.of({ minLifetime: 1, maxLifetime: 255, types: [1, 2, 3] }),
      reg.REG_RESPONSE.of({ lifetime: 90, types: [1, 2, 3] }),
    ],
    [nat.REG_FROM.of(endpoint), nat.RELAYED_ADDRESS.of(endpoint), reg.REG_FAILED.of({ failure: 1, types: [1] })],
    [nat.PEER_PERMISSION.of([{ reflexive: endpoint, peer: endpoint, outboundSpi: 1, inboundSpi: 2 }])],
    [HIP_TRANSPORT_MODE.of({ port: 7, modes: [random.between(1, 3)] }), ack],
    [p.NOTIFICATION.of({ type: random.pick([1, 42, 100, 16385]), data: random.bytes(2) })],
  ];
}

/**
 * A whole node against a listed peer that signs whatever it likes. No service may throw or break the bus contract. Each
 * input costs several signatures.
 */
export const signaling: Target = {
  sessionLength: 50,
  inputs: 20_000,
  start(random) {
    const rendezvous = random.pick([{}, { serve: true, relay: true }, { register_with: ["peer"] }]);
    const signaling_modes = random.chance(0.5)
      ? ["default" as const]
      : ["default" as const, "esp" as const, "esp-tcp" as const];
    const peer = new ScriptedPeer({ seed: random.uint32(), settings: { rendezvous, signaling_modes } });
    let r1: Packet | undefined;
    let i2: Packet | undefined;
    const build = (): Uint8Array => {
      const donors = requests(peer, random);
      const extended = (tlvs: Tlv[]) => random.chance(0.5) ? [...tlvs, ...random.pick(donors)] : tlvs;
      const edit = (tlvs: Tlv[]) =>
        random.chance(0.3) ? extended(tlvs) : mutateParameters(random, extended(tlvs), donors.flat());
      if (r1) return peer.i2(r1, { edit });
      if (i2 && peer.acceptI2(i2)) return peer.r2({ edit });
      if (peer.state === "I1-SENT" && random.chance(0.8)) return peer.r1({ edit });
      if (!peer.keys || !peer.state?.match(/R2-SENT|ESTABLISHED/) || random.chance(0.03)) return peer.i1([7], { edit });
      const type = random.chance(0.9) ? "UPDATE" : random.pick<PacketType>(["NOTIFY", "CLOSE", "CLOSE_ACK"]);
      return peer.build(type, [p.SEQ.of(peer.nextId++), ...random.pick(donors)], { edit });
    };
    if (random.chance(0.5)) peer.node.send(peer.hit, "first");
    return {
      next() {
        for (;;) {
          try {
            return build();
          } catch (error) {
            // It grew larger than a packet can be.
            if (!(error instanceof Malformed)) throw error;
          }
        }
      },
      feed(packet) {
        const answers = peer.ask(packet);
        const latest = (type: PacketType) =>
          answers.findLast((answer) => answer.type === type && answer.receiver === peer.hit);
        [r1, i2] = [latest("R1"), latest("I2")];
        if (r1?.require(p.DIFFIE_HELLMAN)[0].group !== peer.dh.group) r1 = undefined;
        peer.net.runFor(random.pick([0, 0, 0, 100, 2000]));
        return answers.length > 0;
      },
    };
  },
};
