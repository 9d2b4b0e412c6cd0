/// <reference lib="deno.unstable" />
/** `SERVER CLIENTS RATE SECONDS`: sends I1s for one client after another. */
import { setTimeout as sleep } from "node:timers/promises";
import type { Hit } from "../../../shared/net/hit.ts";
import { HIP_UDP_PORT } from "../../../shared/net/path.ts";
import { concat } from "../../../shared/wire/bytes.ts";
import { buildPacket } from "../../../shared/wire/packet.ts";
import { DH_GROUP_LIST } from "../../../shared/wire/parameters/base.ts";
import { clientHit } from "./clients.ts";

const server = Deno.args[0];
const [clients, rate, seconds] = Deno.args.slice(1).map(Number);
/** A prime, so that a short run is spread over the whole table. */
const STRIDE = 7919;

const datagrams = Array.from({ length: rate * seconds }, (_, n) => {
  const header = {
    type: "I1",
    version: 2,
    sender: "2001:22::1" as Hit,
    receiver: clientHit(n * STRIDE % clients),
  } as const;
  return concat(new Uint8Array(4), buildPacket(header, [DH_GROUP_LIST.of([7, 8, 9])]));
});

const socket = Deno.listenDatagram({ transport: "udp", hostname: "0.0.0.0", port: 0 });
const target = { transport: "udp", hostname: server, port: HIP_UDP_PORT } as const;
const start = performance.now();
for (let sent = 0; sent < datagrams.length; await sleep(1)) {
  const due = Math.min(datagrams.length, (performance.now() - start) * rate / 1000);
  while (sent < due) await socket.send(datagrams[sent++], target);
}
await sleep(200);
socket.close();
