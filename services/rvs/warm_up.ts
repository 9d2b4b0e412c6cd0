import { packetToRelay, sendPacket } from "../../shared/bus/contract/forwarder.ts";
import { decode, encode } from "../../shared/bus/encoding.ts";
import type { Hit } from "../../shared/net/hit.ts";
import type { IpAddress } from "../../shared/net/ip.ts";
import { HIP_UDP_PORT } from "../../shared/net/path.ts";
import { appendMac } from "../../shared/wire/mac.ts";
import { buildPacket, Packet } from "../../shared/wire/packet.ts";
import { FROM, RVS_HMAC } from "../../shared/wire/parameters/rendezvous.ts";

/** Runs the steps of relaying once, so that V8 and zod have compiled them before the first I1 waits for them. */
export function warmUp(): void {
  const [hit, address] = ["2001:22::1" as Hit, "192.0.2.1" as IpAddress];
  const path = { remote: { address, port: HIP_UDP_PORT }, local: address };
  const packet = buildPacket({ type: "I1", version: 2, sender: hit, receiver: hit }, [FROM.of(address)]);
  decode(packetToRelay.body, encode(packetToRelay.body, { sender: hit, packet, path }));
  const relayed = appendMac(Packet.parse(packet).bytes, RVS_HMAC, { hash: "sha384", key: new Uint8Array(48) });
  encode(sendPacket.body, { packet: relayed, carrier: "clear", path });
}
