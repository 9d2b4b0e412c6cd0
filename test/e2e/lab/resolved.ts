import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import type { Host } from "../../../cli/sandbox/host.ts";
import type { Process } from "../../../cli/sandbox/process.ts";
import { until } from "../../../cli/sandbox/until.ts";
import { Bind, ZONE } from "./bind.ts";
import type { HipNode } from "../../../cli/sandbox/node.ts";
import type { Lab } from "./lab.ts";

/** Before 252.3, systemd-resolved cannot reach a loopback address as the server of a link. */
export type ResolvedVersion = 247 | 252;

const treeOf = (version: ResolvedVersion) =>
  fileURLToPath(new URL(`../../../.cache/tools/resolved-${version}`, import.meta.url));

/** Why a test of that version cannot run, if it cannot. `./dev` unpacks the packages. */
export function lacksResolved(version: ResolvedVersion): string | undefined {
  return existsSync(treeOf(version)) ? undefined : `systemd-resolved ${version} is not unpacked`;
}

// That directory exists only on a host that runs systemd-resolved, and holds the resolvectl of its version.
Deno.env.set("PATH", `/run/bin:${Deno.env.get("PATH")}`);

const DBUS_CONFIGURATION = `<busconfig>
  <type>system</type>
  <listen>unix:path=/run/dbus/system_bus_socket</listen>
  <policy context="default">
    <allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/>
  </policy>
</busconfig>`;

/** The real systemd-resolved and a D-Bus of its own, on a /run that only this host of the lab sees. */
export class SystemdResolved {
  process?: Process;
  readonly #tree: string;

  private constructor(readonly host: Host, version: ResolvedVersion) {
    this.#tree = treeOf(version);
  }

  /** Points the host's resolv.conf at the stub. The daemon is not started yet. */
  static async on(host: Host, version: ResolvedVersion): Promise<SystemdResolved> {
    const resolved = new SystemdResolved(host, version);
    const tree = resolved.#tree;
    const libraries = `${tree}/lib/systemd:$(echo ${tree}/usr/lib/*/systemd ${tree}/usr/lib/*-gnu* | tr ' ' :)`;
    Deno.writeTextFileSync(host.path("dbus.conf"), DBUS_CONFIGURATION);
    await host.run("sh -e", {
      input: `mount -n -t tmpfs -o mode=755 none /run
        mkdir -p /run/bin /run/dbus /run/systemd/resolved.conf.d
        [ ! -d /etc/systemd ] || mount -n -t tmpfs -o mode=755 none /etc/systemd
        target=$(readlink -m /etc/resolv.conf)
        [ -e $target ] || { mkdir -p $(dirname $target); touch $target; mount -n --bind resolv.conf $target; }
        { grep -v ^systemd-resolve: /etc/passwd; echo systemd-resolve:x:65500:65500::/:/bin/false; } > /run/passwd
        mount -n --bind /run/passwd /etc/passwd
        for program in lib/systemd/systemd-resolved usr/bin/resolvectl; do
          printf '#!/bin/sh\\nLD_LIBRARY_PATH=%s exec %s "$@"\\n' "${libraries}" ${tree}/$program > /run/bin/\${program##*/}
        done
        chmod +x /run/bin/*\n`,
    });
    host.setResolvConf("nameserver 127.0.0.53\n");
    await host.spawn("dbus-daemon --nofork --print-address --config-file=dbus.conf").waitFor(/^unix:/m);
    return resolved;
  }

  /** Starts or restarts it, with these lines of resolved.conf. */
  async start(...settings: string[]): Promise<void> {
    await this.process?.stop();
    const lines = ["[Resolve]", "LLMNR=no", "MulticastDNS=no", "DNSSEC=no", "Cache=no", "FallbackDNS=", ...settings];
    await this.host.run("tee /run/systemd/resolved.conf.d/lab.conf", { input: lines.join("\n") + "\n" });
    this.process = this.host.spawn("/run/bin/systemd-resolved", { env: { SYSTEMD_LOG_TARGET: "console" } });
    await until("systemd-resolved", () => this.control("dns"));
  }

  control(words: string): Promise<string> {
    return this.host.run(`resolvectl ${words}`);
  }

  /** What a program gets for a name, one address a line. */
  async lookUp(name: string, type = "A"): Promise<string> {
    return (await this.host.run(`dig +short +tries=1 +time=3 ${name} ${type}`)).trim();
  }

  /** Waits until a program gets that address for the name. */
  async gives(name: string, type: string, address: string): Promise<void> {
    await until(`${name} to be ${address}`, async () => await this.lookUp(name, type) === address);
  }
}

export const PLAIN_ADDRESS = "192.0.2.80";

/**
 * Alice's host uses systemd-resolved, which asks BIND over her uplink. There, www.example.net has only an address,
 * and bob.example.net has an address and a HIP record. She lists Bob, and her node is not started yet.
 */
export async function hostWithResolved(lab: Lab, version: ResolvedVersion) {
  const bind = new Bind(await lab.linkedHost("dns"));
  const { alice, bob } = await lab.pair({ start: false });
  const record = (await bob.cli("id", "--dns", `bob.${ZONE}`)).trim();
  await bind.publish([record, `bob A ${bob.host.address}`, `www A ${PLAIN_ADDRESS}`]);
  const [resolved] = await Promise.all([SystemdResolved.on(alice.host, version), bind.start()]);
  await resolved.start();
  const uplink = alice.host.links[0].device;
  await resolved.control(`dns ${uplink} ${bind.host.address}`);
  return { alice, bob, bind, resolved, uplink };
}

/** Gives the node the configuration that hipnet writes where there is none, with these peers. */
export async function useNewConfiguration(node: HipNode, ...peers: HipNode[]): Promise<void> {
  Deno.removeSync(node.config);
  for (const peer of peers) await node.cli("add", peer.name, peer.hit, peer.host.address);
}
