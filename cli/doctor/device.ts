import type { Settings } from "../../shared/config/settings.ts";
import { deviceProblem, lsiConflict, UNGUARDED } from "../status/problems.ts";
import type { Status } from "../status/report.ts";
import { misroutedPeers } from "../status/routes.ts";
import { explained, fail, type Finding, ok, skip, warn } from "./finding.ts";

const SEE_LOG = "the node's log says more";

/** The device, its routes and the guard, as the running forwarder has just read them from the kernel. */
export function checkDevice({ lsi_prefix }: Settings, status: Status): Finding[] {
  if (!status.forwarder) return [];
  const { device, mtu, guarded, host } = status.forwarder;
  if (!host) {
    const text = `the running forwarder is an older one, and does not report on ${device} or the guard`;
    return [skip("tun", text, "restart the node")];
  }
  const problem = deviceProblem(device, host);
  const isUsable = host.up && host.addressed;
  const misrouted = isUsable && problem ? [problem] : misroutedPeers(status);
  return [
    isUsable
      ? ok("tun", `${device} is up, with MTU ${mtu} and this host's addresses`)
      : explained(fail, "tun", problem!, SEE_LOG),
    ...misrouted.map((text) => explained(fail, "routes", text, SEE_LOG)),
    ...!problem && misrouted.length === 0 ? [ok("routes", `HITs and LSIs are routed into ${device}`)] : [],
    guarded
      ? ok("guard", "clear-text packets that claim a HIT or an LSI are dropped")
      : explained(warn, "guard", UNGUARDED, SEE_LOG),
    ...host.faults.map((fault) => explained(warn, "host", fault, SEE_LOG)),
    ...host.lsi_conflicts.map((network) => explained(warn, "lsi", lsiConflict(network), SEE_LOG)),
    ...host.lsi_conflicts.length === 0 ? [ok("lsi", `no route overlaps ${lsi_prefix}`)] : [],
  ];
}
