import { type Destination, MAX_DESTINATIONS } from "../../../shared/bus/contract/resolver.ts";
import { parseAddress } from "../../../shared/config/address.ts";
import type { Settings } from "../../../shared/config/settings.ts";
import { HIP_UDP_PORT, type Path, pathId, PLAIN_IP } from "../../../shared/net/path.ts";
import type { Policy } from "./policy.ts";

/** The paths that the `transport` setting allows to these addresses. One that names a port means UDP. */
export function pathsTo(destinations: readonly Destination[], { transport }: Settings, { dialect }: Policy): Path[] {
  const udp = transport !== "ip" && !dialect.plainIpOnly;
  return destinations.flatMap(({ address, port }) => {
    const plain = !udp || (transport === "auto" && port === undefined);
    const ports = [...udp ? [port ?? HIP_UDP_PORT] : [], ...plain ? [PLAIN_IP] : []];
    return ports.map((port) => ({ remote: { address, port } }));
  });
}

/** The entries of a peer's `addresses` that are IP addresses, and so need no resolver. */
export function literalDestinations(addresses: readonly string[]): Destination[] {
  return addresses.map(parseAddress).filter((entry) => "address" in entry).slice(0, MAX_DESTINATIONS);
}

/** A path that the peer was once reached on may no longer be one that the `transport` setting allows. */
export function isAllowed({ remote }: Path, { transport }: Settings, { dialect }: Policy): boolean {
  return remote.port === PLAIN_IP ? transport !== "udp" || !!dialect.plainIpOnly : transport !== "ip";
}

export function distinct(paths: readonly (Path | undefined)[]): Path[] {
  return [...new Map(paths.filter((path) => !!path).map((path) => [pathId(path), path])).values()];
}

/** Takes from the lists in turn, so that no list waits behind another's dead entries. UDP goes before plain IP. */
export function inOrderOfTrial(...lists: readonly (readonly Path[])[]): Path[] {
  const interleave = (plain: boolean): (Path | undefined)[] => {
    const parts = lists.map((list) => list.filter(({ remote }) => (remote.port === PLAIN_IP) === plain));
    const longest = Math.max(...parts.map(({ length }) => length));
    return Array.from({ length: longest }, (_, i) => parts.map((part) => part.at(i))).flat();
  };
  return distinct([...interleave(false), ...interleave(true)]);
}
