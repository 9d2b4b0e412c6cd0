import type { Host } from "../../../cli/sandbox/host.ts";
import type { Subnet } from "../../../cli/sandbox/link.ts";
import type { Process } from "../../../cli/sandbox/process.ts";
import { until } from "../../../cli/sandbox/until.ts";
import type { MappingProtocol } from "../../../shared/bus/contract/edge.ts";
import type { Lab } from "./lab.ts";
import { forgetFlows } from "./nat.ts";

/** One setting turns on both PCP and NAT-PMP, so the other of the two is dropped by its version byte. */
const shutOut = { "PCP": "@th,64,8 0", "NAT-PMP": "@th,64,8 2", "UPnP": "" };

/** A random NAT with miniupnpd, which speaks one protocol. */
export class MappingRouter {
  process?: Process;

  private constructor(readonly nat: Host, readonly lan: Subnet, readonly address: string) {}

  /** `settings` are further lines of miniupnpd.conf. */
  static async create(lab: Lab, name: string, protocol: MappingProtocol, settings: string[] = []) {
    const nat = await lab.nat(name, { kind: "random" });
    const [uplink, lan] = [nat.links[0], await lab.lan(nat)];
    // miniupnpd refuses every reserved address as its outer one. This one exists only inside the lab.
    const address = uplink.v4!.replace("198.18.", "11.0.");
    await nat.ip(
      "address flush dev eth0",
      `address add ${address}/32 dev eth0`,
      `route add default via ${uplink.subnet.address(4, 1)} dev eth0 onlink`,
    );
    await uplink.gateway.ip(`route add ${address} dev ${uplink.port}`);
    await nat.nft(`
      table inet nat {
        chain mapped_in {}
        chain mapped_out {}
        chain mapped_through {}
        chain arriving { jump mapped_in; }
        chain local { ${shutOut[protocol] && `udp dport 5351 ${shutOut[protocol]} drop;`} }
      }`);
    const onOrOff = (on: boolean) => on ? "yes" : "no";
    const lines = [
      `ext_ifname=eth0\nlistening_ip=${lan.device}\nipv6_disable=yes\nsecure_mode=yes\nmin_lifetime=1`,
      `enable_natpmp=${onOrOff(protocol !== "UPnP")}\nenable_upnp=${onOrOff(protocol === "UPnP")}`,
      "upnp_table_name=nat\nupnp_nat_table_name=nat\nupnp_forward_chain=mapped_through",
      "upnp_nat_chain=mapped_in\nupnp_nat_postrouting_chain=mapped_out",
      `uuid=${crypto.randomUUID()}`,
    ];
    Deno.writeTextFileSync(nat.path("miniupnpd.conf"), [...lines, ...settings, ""].join("\n"));
    const router = new MappingRouter(nat, lan, address);
    await router.start();
    return router;
  }

  async start(): Promise<void> {
    this.process = this.nat.spawn("miniupnpd -d -f miniupnpd.conf -P miniupnpd.pid");
    await until("miniupnpd to listen", async () => /:(5351|1900) /.test(await this.nat.run("ss -lnu")));
  }

  /** Loses every mapping and flow, and says no goodbye. */
  async crash(): Promise<void> {
    this.process!.signal("SIGKILL");
    await this.process!.exited;
    await this.nat.nft("flush chain inet nat mapped_in\nflush chain inet nat mapped_through");
    await forgetFlows(this.nat);
  }

  /** Where the kernel forwards each mapped outer port. */
  async mappings(): Promise<Record<string, string>> {
    const rules = await this.nat.run("nft list chain inet nat mapped_in");
    return Object.fromEntries([...rules.matchAll(/dport (\d+) .*dnat ip to (\S+)/g)].map(([, port, to]) => [port, to]));
  }
}
