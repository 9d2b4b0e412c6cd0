import { isHit } from "../../../shared/net/hit.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import type { Kernel, Link } from "./kernel.ts";

/**
 * The indices of the TUN device and of every link whose packets end up in it, such as a VXLAN between two HITs and a
 * VLAN on that. ESP that left by one of them would be encrypted again, without end.
 */
export function overlayLinks(links: readonly Link[], device: string, kernel: Pick<Kernel, "route">): Set<number> {
  const overlay = new Set(links.filter(({ name }) => name === device).map(({ index }) => index));
  const portsOf = Map.groupBy(links, ({ master }) => master);
  const leadsInside = (end: IpAddress): boolean => isHit(end) || overlay.has(kernel.route(end)?.ifindex ?? 0);
  // A bridge that also has a real port may be this host's uplink, so it counts only if all its ports do.
  const ridesOnOverlay = ({ index, lower = 0, tunnelEnds = [] }: Link): boolean | undefined =>
    overlay.has(lower) || tunnelEnds.some(leadsInside) || portsOf.get(index)?.every((port) => overlay.has(port.index));
  for (;;) {
    const more = links.filter((link) => !overlay.has(link.index) && ridesOnOverlay(link));
    if (more.length === 0) return overlay;
    for (const { index } of more) overlay.add(index);
  }
}
