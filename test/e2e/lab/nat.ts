import type { Host } from "../../../cli/sandbox/host.ts";

export interface NatOptions {
  /** "preserving" keeps a flow's source port where it is free; "random" draws a new port for each flow. */
  kind?: "preserving" | "random";
  /** Seconds after which a silent UDP flow is forgotten. */
  timeout?: number;
  /**
   * Keeps state for unsolicited packets though it drops them, as a careless firewall does. A host's later flow to
   * their sender then finds its port taken.
   */
  poisonable?: boolean;
  /** UDP ports that are published, as a container's are: `{ 20500: "192.168.2.2:10500" }`. */
  publish?: Record<number, string>;
}

/** Makes a router an IPv4 NAT towards eth0 that passes only UDP and TCP, and drops what is unsolicited. */
export async function configureNat(nat: Host, options: NatOptions): Promise<void> {
  const { kind = "preserving", timeout = 120, poisonable = false, publish = {} } = options;
  const published = Object.entries(publish).map(([port, to]) => `iifname eth0 udp dport ${port} dnat ip to ${to};`);
  await nat.nft(`
    add table inet nat
    delete table inet nat
    table inet nat {
      chain arriving { type nat hook prerouting priority dstnat; ${published.join(" ")} }
      chain leaving {
        type nat hook postrouting priority srcnat; oifname eth0 masquerade ${kind === "random" ? "fully-random" : ""};
      }
      chain passing {
        type filter hook forward priority filter; policy drop;
        iifname != eth0 oifname != eth0 accept
        meta l4proto != { tcp, udp } drop
        iifname != eth0 accept
        ct state established accept
        ct status dnat accept
      }
      chain local { type filter hook input priority filter; ${poisonable ? "" : "iifname eth0 drop;"} }
      chain replying { type filter hook output priority filter; oifname eth0 drop; }
    }`);
  const timeouts = "/proc/sys/net/netfilter/nf_conntrack_udp_timeout";
  await nat.run(["tee", timeouts, `${timeouts}_stream`], { input: `${timeout}\n` });
}

/** Makes a NAT forget every flow. After `nat.links[0].move()` it also has a new public address. */
export async function forgetFlows(nat: Host): Promise<void> {
  await nat.run("conntrack --flush");
}
