/** Sends I1s from ever new HITs for a while, and prints how many a second: HIT ADDRESS PER_SECOND SECONDS */
import { setTimeout as sleep } from "node:timers/promises";
import type { Hit } from "../../shared/net/hit.ts";
import { HIP_UDP_PORT } from "../../shared/net/path.ts";
import { buildPacket } from "../../shared/wire/packet.ts";
import { DH_GROUP_LIST } from "../../shared/wire/parameters/base.ts";

const ZERO_MARKER_BYTES = 4;
const SENDER_HIT_END = ZERO_MARKER_BYTES + 24;

const [receiver, hostname] = Deno.args;
const [perSecond, seconds] = Deno.args.slice(2).map(Number);

const header = { type: "I1", version: 2, sender: "2001:22::1" as Hit, receiver: receiver as Hit } as const;
const datagram = Uint8Array.of(...new Uint8Array(ZERO_MARKER_BYTES), ...buildPacket(header, [DH_GROUP_LIST.of([7])]));
const view = new DataView(datagram.buffer);
const socket = Deno.listenDatagram({ transport: "udp", hostname: "0.0.0.0", port: 0 });

const start = performance.now();
const elapsed = () => (performance.now() - start) / 1000;
let sent = 0;
for (; elapsed() < seconds; sent++) {
  if (sent > elapsed() * perSecond) await sleep(2);
  view.setUint32(SENDER_HIT_END - 4, sent);
  view.setUint32(SENDER_HIT_END - 8, Math.random() * 2 ** 32);
  await socket.send(datagram, { transport: "udp", hostname, port: HIP_UDP_PORT });
}
console.log(sent / elapsed());
