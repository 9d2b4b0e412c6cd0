import { Keymat } from "../../../shared/crypto/keymat.ts";
import { hashOfHit } from "../../../shared/crypto/hashes.ts";
import { lookUp } from "../../../shared/registry/registry.ts";
import { concat, u32 } from "../../../shared/wire/bytes.ts";
import { appendMac } from "../../../shared/wire/mac.ts";
import { appendParameters, buildPacket, Packet, type PacketType } from "../../../shared/wire/packet.ts";
import { HIP_MAC, HIP_MAC_2, HIP_SIGNATURE, SOLUTION } from "../../../shared/wire/parameters/base.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import { appendSignature } from "../../../shared/wire/signature.ts";
import type { Tlv } from "../../../shared/wire/tlv.ts";
import { type Datagram, hipPacketOf, protocols } from "./datagram.ts";
import type { Match, Network, Sent } from "./network.ts";
import type { Node } from "./node.ts";

export const parse = (datagram: Datagram): Packet => Packet.parse(hipPacketOf(datagram)!);

/** A UDP datagram from one node's first address to another's. */
export function hipDatagram(from: Node, to: Node, packet: Uint8Array): Datagram {
  const ends = { source: from.address, destination: to.address, sourcePort: 10500, destinationPort: 10500 };
  return { ...ends, protocol: protocols.udp, payload: concat(u32(0), packet) };
}

/** Replaces the parameters of one type, or with no replacement removes them. */
export const replacing = (kind: { type: number }, ...replacements: Tlv[]) => (tlvs: Tlv[]) => [
  ...tlvs.filter(({ type }) => type !== kind.type),
  ...replacements,
];

/**
 * Speaks with a node's keys, to play a peer that is authentic but does what hipnet never would. It must be made before
 * the base exchange, which must run over UDP.
 */
export class Forger {
  readonly #r1s: Sent[];
  readonly #i2s: Sent[];

  constructor(readonly net: Network) {
    this.#r1s = net.record({ kind: "R1" });
    this.#i2s = net.record({ kind: "I2" });
  }

  /** Changes a node's packets on the way, and gives them a good MAC and signature again. */
  rewrite(match: Match & { from: Node }, change: (tlvs: Tlv[], packet: Packet) => Tlv[]) {
    return this.net.alter(
      { where: (datagram) => !!hipPacketOf(datagram) && datagram.kind !== "piece", ...match },
      (datagram) => {
        const packet = parse(datagram);
        const own = packet.tlvs.filter(({ type }) => type < HIP_MAC.type || type > HIP_SIGNATURE.type);
        datagram.payload = concat(u32(0), this.#seal(match.from, packet, change(own, packet)));
      },
    );
  }

  /** Sends one more packet in a node's name. */
  send(from: Node, to: Node, type: PacketType, tlvs: Tlv[], change: Partial<Datagram> = {}): void {
    const { version } = parse(this.#i2s.at(-1)!);
    const packet = this.#seal(from, { type, version, sender: from.hit, receiver: to.hit, anonymous: false }, tlvs);
    this.net.inject({ ...hipDatagram(from, to, packet), ...change });
  }

  #seal(from: Node, header: Pick<Packet, "type" | "version" | "sender" | "receiver" | "anonymous">, tlvs: Tlv[]) {
    const { type, version, sender, receiver } = header;
    let packet = buildPacket(header, tlvs.filter((tlv) => tlv.type < HIP_MAC.type));
    if (type !== "I1" && type !== "R1" && type !== "NOTIFY") {
      const i2 = parse(this.#i2s.at(-1)!);
      const { cipherList, ciphers, hostId } = profiles[version];
      const input = { hash: hashOfHit(i2.receiver)!, local: sender, peer: receiver, ...i2.require(SOLUTION) };
      const keys = new Keymat(input, from.secrets[0][2]).hipKeys(lookUp(ciphers, i2.require(cipherList)[0])!);
      packet = type === "R2"
        ? appendMac(packet, HIP_MAC_2, keys.outbound.integrity, parse(this.#r1s.at(-1)!).find(hostId)!.whole)
        : appendMac(packet, HIP_MAC, keys.outbound.integrity);
    }
    if (type !== "I1") packet = appendSignature(packet, from.key.identity(version));
    return appendParameters(packet, tlvs.filter((tlv) => tlv.type > HIP_SIGNATURE.type));
  }
}
