/** What other programs do to a host that hipnet runs on, and how to see that hipnet has undone it. */
import { type HipNode, type Host, until } from "../lab/mod.ts";

export const shell = (host: Host, script: string) => host.run(["sh", "-ec", script]);

const NO_ROUTES = "ip -6 route flush proto 139; ip route flush proto 139";
const SYSCTL = "/proc/sys/net/ipv6/conf/hip0/disable_ipv6";

/** Shell scripts, by what they do. */
export const disturbances = {
  "the device goes down and up": "ip link set hip0 down; ip link set hip0 up",
  "the device stays down": "ip link set hip0 down",
  "its addresses are flushed": "ip address flush dev hip0",
  "its routes are flushed": "ip route flush dev hip0; ip -6 route flush dev hip0",
  "it is deleted": "ip link delete hip0",
  "it is renamed": "ip link set hip0 down; ip link set hip0 name other0",
  "its MTU is changed": "ip link set hip0 mtu 1400",
  "its MTU is too small for IPv6": "ip link set hip0 mtu 1000",
  "its IPv6 is turned off": `echo 1 > ${SYSCTL}`,
  "a policy rule is deleted": "ip -6 rule delete to 2001:20::/28 table main",
  "the ruleset is flushed": "nft flush ruleset",
  "a chain is deleted": "nft flush chain inet hipnet_hip0 forward ';' delete chain inet hipnet_hip0 forward",
  "a rule is deleted": "nft delete rule inet hipnet_hip0 output handle " +
    "$(nft -a list chain inet hipnet_hip0 output | grep -m 1 daddr | sed 's/.* //')",
  "a rule is put in front": "nft insert rule inet hipnet_hip0 input accept",
  "the table is made dormant": "nft add table inet hipnet_hip0 '{ flags dormant; }'",
  "the guard and the routes go together": `nft flush ruleset & ${NO_ROUTES}; wait`,
  "the guard, the rules and the device go together":
    "nft flush ruleset & ip rule flush protocol 139; ip -6 rule flush protocol 139; ip link delete hip0; wait",
};

/** All that hipnet sets, as the usual tools show it, without counters and interface numbers. */
export async function hostState(host: Host): Promise<string> {
  const tables = "for table in hipnet_hip0 hipnet_hip0_sources; do nft -s list table inet $table; done";
  const routing = "for ip in 'ip -4' 'ip -6'; do $ip route show proto 139; $ip rule show protocol 139; done";
  const link = "ip link show hip0 | grep -o '<.*mtu [0-9]*'; ip -br address show hip0";
  return await shell(host, `${link}; cat ${SYSCTL}; ${routing}; ${tables}`);
}

export async function awaitState(host: Host, state: string): Promise<void> {
  await until("the host to be repaired", async () => {
    const now = await hostState(host);
    if (now !== state) throw new Error(`expected\n${state}\nbut found\n${now}`);
    return true;
  }, { timeout: 15_000 });
}

/** Returns the state once the node has its own LSI, which comes a moment after it is ready. */
export async function settledState({ host }: HipNode): Promise<string> {
  await until("the LSI route's source", async () => /src 198\.19/.test(await host.run("ip route show dev hip0")));
  return await hostState(host);
}

/** The rules of a VPN that takes all traffic, and sends it by a link to the lab's router. */
export function vpnCommands(
  { subnet, device }: Host["links"][number],
  verb: "add" | "delete",
  priority = 5270,
): string {
  return ([4, 6] as const).map((family) =>
    `ip -${family} route ${verb} default via ${subnet.address(family, 1)} dev ${device} table 52; ` +
    `ip -${family} rule ${verb} pref ${priority} not fwmark 51820 table 52`
  ).join("; ");
}

export async function lsiOf(node: HipNode, peer: HipNode): Promise<string> {
  return await until("an LSI", async () => (await node.peer(peer))?.lsi as string | undefined);
}

/** A /24 within the LSI prefix that holds none of these LSIs, without its last number. */
export function freeLsiNetwork(...lsis: string[]): string {
  return ["198.19.5.", "198.19.6.", "198.19.7."].find((network) => !lsis.some((lsi) => lsi.startsWith(network)))!;
}

export async function ownLsi({ host }: HipNode): Promise<string> {
  return (await host.run("ip -4 address show hip0")).match(/inet ([\d.]+)/)![1];
}

/** Removes the routes and rules that keep HITs unreachable after a clean stop. */
export const removeTraces = (host: Host) => shell(host, "ip -6 route flush proto 139; ip -6 rule flush protocol 139");
