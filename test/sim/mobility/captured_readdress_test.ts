import assert from "node:assert/strict";
import { IpReassembly } from "../../../cli/decode/ip_reassembly.ts";
import { stripLinkHeader } from "../../../cli/decode/link_layer.ts";
import { pathsChosen, pathVerified, peerLocators } from "../../../shared/bus/contract/mobility.ts";
import { associationChanged } from "../../../shared/bus/contract/signaling.ts";
import { HIP_UDP_PORT, PLAIN_IP } from "../../../shared/net/path.ts";
import { Packet } from "../../../shared/wire/packet.ts";
import { ESP_INFO } from "../../../shared/wire/parameters/base.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import { framesOf, lacksForeign, ownCaptures } from "../../captures/captures.ts";
import { hipPacketOf, protocols } from "../rig/datagram.ts";
import { Network } from "../rig/network.ts";
import { Node } from "../rig/node.ts";
import { sessionOn } from "./views.ts";

const UDP_HEADER_BYTES = 8;

/** The HIP packets of a capture, each with the way back to its sender. */
function packetsOf(name: string) {
  return framesOf(name).flatMap(({ linkType, bytes: frame }) => {
    const datagram = new IpReassembly().add(stripLinkHeader(linkType, frame) ?? new Uint8Array(), 0);
    if (!datagram) return [];
    const udp = datagram.protocol === protocols.udp;
    const payload = datagram.payload.subarray(udp ? UDP_HEADER_BYTES : 0);
    const bytes = hipPacketOf({ ...datagram, payload, sourcePort: 0, destinationPort: 0 });
    const path = {
      remote: { address: datagram.source, port: udp ? HIP_UDP_PORT : PLAIN_IP },
      local: datagram.destination,
    };
    return bytes ? { packet: Packet.parse(bytes), path } : [];
  });
}

for (const name of [...ownCaptures, "openhip-rsa"]) {
  const ignore = lacksForeign && !ownCaptures.includes(name);
  Deno.test(`the readdress in ${name} moves the association, on credit until it is verified`, { ignore }, () => {
    const packets = packetsOf(name);
    const i2 = packets.find(({ packet }) => packet.type === "I2")!;
    const { packet, path } = packets.find(({ packet }) => packet.type === "UPDATE" && packet.has(LOCATOR_SET))!;
    const { locators } = packet.require(LOCATOR_SET);
    assert.deepEqual(locators.map(({ address, spi }) => [address, spi]), [[
      path.remote.address,
      packet.require(ESP_INFO).newSpi,
    ]]);

    const net = new Network();
    const { bus } = new Node(net, "responder", {
      addresses: [path.local],
      services: { signaling: null, forwarder: null },
    });
    const chosen = bus.record(pathsChosen);
    const key = { local: packet.receiver, peer: packet.sender, exchange: "captured" };
    net.runFor(1000);
    bus.send(associationChanged, { ...key, state: "ESTABLISHED", session: sessionOn(i2.path, key.exchange) });
    bus.send(peerLocators, { ...key, locators: locators.map((locator) => ({ ...locator, pair: 0 })), path });
    bus.send(pathVerified, { ...key, path, nominated: false });
    net.runFor(10);
    assert.deepEqual(chosen.map(({ paths: [{ path, verified }] }) => [path.remote, verified]), [
      [i2.path.remote, true],
      [path.remote, false],
      [path.remote, true],
    ]);
  });
}
