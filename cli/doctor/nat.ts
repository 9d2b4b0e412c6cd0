import { parseAddress } from "../../shared/config/address.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { type IpAddress, ipFamily } from "../../shared/net/ip.ts";
import { isAlias } from "../../shared/net/stand_in.ts";
import type { Status } from "../status/report.ts";
import { type Finding, ok, skip, warn } from "./finding.ts";

type Seen = { address: IpAddress; port?: number };

/** The terms of RFC 4787 §4.1, as far as the views of one or several servers can tell them apart. */
function kindOf(seen: Seen[], ownPort: number): { kind: string; punchable: boolean } {
  if (seen.every(({ port }) => port === ownPort)) return { kind: "a port-preserving NAT", punchable: true };
  if (seen.length === 1) {
    return {
      kind: "a NAT that changes ports, perhaps for each destination (a second server would tell)",
      punchable: false,
    };
  }
  return seen.every(({ address, port }) => address === seen[0].address && port === seen[0].port)
    ? { kind: "a NAT with one mapping for all destinations", punchable: true }
    : { kind: "a NAT with a new port for each destination", punchable: false };
}

/** Compares how the servers see this host (REG_FROM) with its own addresses and port. */
export function checkNat(
  settings: Settings,
  status?: Pick<Status, "registrations" | "addresses">,
  isMapped = false,
): Finding {
  const registrations = status?.registrations ?? [];
  const views = registrations.flatMap(({ reflexive }) => reflexive ? [parseAddress(reflexive)] : [])
    .filter((view) => "address" in view).filter(({ address }) => !isAlias(address));
  if (views.length === 0) {
    const fix = settings.rendezvous.register_with.length > 0
      ? "run this while the node is registered over UDP"
      : "to be reachable behind a NAT, name a server with relay = true in register_with";
    return skip("nat", "its kind is not known, since no server has said how it sees this host", fix);
  }
  const translated = views.filter((view) => !status?.addresses.some(({ address }) => address === view.address));
  if (translated.length === 0) {
    return ok("nat", `there is none: this host is seen at its own address ${views[0].address}`);
  }

  const seen = translated.filter(({ address }) => ipFamily(address) === ipFamily(translated[0].address));
  const { kind, punchable } = kindOf(seen, settings.port);
  const text = `behind ${kind}, seen as ${seen[0].address} port ${seen[0].port}`;
  const has = (type: string): boolean => registrations.some(({ types }) => types.includes(type));
  if (!has("control-relay")) {
    return warn(
      "nat",
      `${text}; without a relay, others may not get in`,
      "on the server, set relay = true under [rendezvous]",
    );
  }
  if (isMapped) return ok("nat", `${text}; with its port mapping, paths can be direct`);
  if (punchable) return ok("nat", `${text}; most paths can be direct`);
  const fix =
    `for direct paths, forward a UDP port to port ${settings.port} here and name it in announce under [mobility]`;
  return warn("nat", `${text}; peers behind NATs may have to be relayed`, fix);
}
