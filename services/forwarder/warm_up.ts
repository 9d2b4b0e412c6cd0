import type { Bus } from "../../shared/bus/bus.ts";
import { sendPacket, sendProbe, setSas } from "../../shared/bus/contract/forwarder.ts";
import { pathsChosen } from "../../shared/bus/contract/mobility.ts";
import { identities } from "../../shared/bus/contract/signaling.ts";
import { type Hit, hitToBytes } from "../../shared/net/hit.ts";
import type { IpAddress } from "../../shared/net/ip.ts";
import { HIP_UDP_PORT, type Path } from "../../shared/net/path.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { nothing, RehearsalContext } from "../../shared/runtime/rehearsal_context.ts";
import { concat } from "../../shared/wire/bytes.ts";
import { Forwarder } from "./control/forwarder.ts";
import { kernelTcp } from "./linux/sockets/kernel_tcp.ts";
import type { Order, Report } from "./plane/orders.ts";
import { EchoPurpose } from "./packet/echo.ts";
import { Hip } from "./packet/headers.ts";

const key = { local: "2001:20::1" as Hit, peer: "2001:20::2" as Hit };
const address = "192.0.2.1" as IpAddress;
const path: Path = { remote: { address, port: HIP_UDP_PORT }, local: address, ifindex: 1 };

/**
 * Takes a throw-away forwarder, which is joined to nothing, through an association's first messages. Cold, a first
 * packet would wait for their code to be compiled ("Tuning" in docs/performance.md). Returns what its
 * packet threads were told.
 */
export function warmUp({ settings, random }: Pick<Context, "settings" | "random">): Order[] {
  const context = new RehearsalContext({
    ...settings,
    peers: [],
    routing: { offer: [], masquerade: true, decline: [] },
  }, random);
  const deliver: Bus["send"] = (message, body) => {
    context.bus.send(message, body);
    context.settle();
  };
  const orders: Order[] = [];
  const tell = (order: Order): void => void orders.push(structuredClone(order));
  let report: (report: Report) => void = nothing;
  new Forwarder(context, {
    planes: {
      count: 1,
      offloads: { tunTcp: false, tunUdp: false, udp: false },
      cipherLibrary: "",
      whenStarted: nothing,
      tellAll: tell,
      tellOne: tell,
      onReport: (handler) => report = handler,
    },
    device: { guarded: true, configure: nothing, remove: nothing },
    tcp: kernelTcp,
    issuedSpis: { add: nothing, has: () => false },
  });

  const packet = concat(new Uint8Array(Hip.SENDER), hitToBytes(key.peer), hitToBytes(key.local));
  const sas = [{ pair: 0, spi: 1, keys: { suite: 13, encryption: random(20), authentication: new Uint8Array() } }];
  deliver(identities, { identities: [{ name: "", hit: key.local, anonymous: false }] });
  report({ kind: "miss", key });
  deliver(sendPacket, { packet, carrier: "clear", path });
  report({ kind: "hip", packet, carrier: "clear", path });
  deliver(setSas, { ...key, forwarder: context.instance, inbound: sas, outbound: sas, exchange: "", path });
  report({ kind: "used", key, spi: 1 });
  deliver(pathsChosen, { ...key, exchange: "", paths: [{ pair: 0, path, verified: true, silenceAfter: 1 }] });
  report({ kind: "source", key, pair: 0, path });
  deliver(sendProbe, { ...key, id: 0, pair: 0, path, verified: true });
  report({ kind: "echo", key, purpose: EchoPurpose.PROBE, id: 0, path, abilities: 0 });
  return orders;
}
