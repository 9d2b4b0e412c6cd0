import ipaddr from "ipaddr.js";
import type { EdgeMeans } from "../../../services/mobility/host/edge.ts";
import type { Kernel } from "../../../services/mobility/host/kernel.ts";
import { Mobility } from "../../../services/mobility/mobility.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import type { Clock } from "../../../shared/runtime/clock.ts";
import type { Context, Service } from "../../../shared/runtime/context.ts";
import { type Host, TUN_IFINDEX } from "./host.ts";
import { Nat } from "./nat.ts";

const NETLINK_LATENCY = 0.2;

function isWithin(address: IpAddress, prefix: string): boolean {
  const [parsed, range] = [ipaddr.parse(address), ipaddr.parseCIDR(prefix)];
  return parsed.kind() === range[0].kind() && parsed.match(range);
}

/** The real mobility service, with a simulated host in place of netlink. */
export function startMobility(context: Context, host: Host, edge: EdgeMeans): Service {
  const kernel: Kernel = {
    links: () => [
      { index: TUN_IFINDEX, name: context.settings.forwarder.device, kind: "tun", running: true },
      ...host.interfaces.map(({ index, name, kind, carrier }) => ({ index, name, kind, running: carrier })),
    ],
    addresses: () =>
      host.interfaces.flatMap(({ index: ifindex, addresses }) =>
        addresses.map(({ address, tentative = false, deprecated = false, expiresAt }) => {
          const lifetime = expiresAt && Math.floor((expiresAt - host.net.now) / 1000);
          return { ifindex, address, tentative, deprecated, lifetime };
        })
      ),
    route(destination, { ifindex } = {}) {
      if (host.has(destination)) return { metric: 0, leavesHost: false };
      const intoTun = !ifindex && host.routedIntoTun.some((prefix) => isWithin(destination, prefix));
      if (intoTun) return { ifindex: TUN_IFINDEX, metric: 0, leavesHost: true };
      const link = host.route(destination, ifindex);
      const gateway = link?.realm instanceof Nat ? link.realm.gateway : undefined;
      return link && { ifindex: link.index, metric: link.metric ?? 0, leavesHost: true, gateway };
    },
    reversePathFilter: () => 0,
    watch(changed) {
      let pending = false;
      host.watchers.add(() => {
        if (pending) return;
        pending = true;
        context.clock.after(NETLINK_LATENCY, () => {
          pending = false;
          changed();
        });
      });
    },
  };
  // A real clock moves between two readings, which logic that compares them must bear.
  let readings = 0;
  const clock: Clock = {
    now: () => context.clock.now() + 1e-9 * ++readings,
    after: (...timer) => context.clock.after(...timer),
  };
  return new Mobility(Object.create(context, { clock: { value: clock } }), kernel, edge);
}
