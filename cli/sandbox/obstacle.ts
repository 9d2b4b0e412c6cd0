import { existsSync } from "node:fs";

export interface Obstacle {
  /** Completes "The demo ...". */
  lack: string;
  fix: string;
}

/** The programs that a sandbox runs, with their Debian packages. */
const programs = {
  unshare: "util-linux",
  nsenter: "util-linux",
  ip: "iproute2",
  ping: "iputils-ping",
  nft: "nftables",
};

/** Why this process cannot make throw-away hosts, if so. */
export function sandboxObstacle(): Obstacle | undefined {
  if (Deno.uid() !== 0) return { lack: "needs root", fix: "run it with sudo" };
  const path = (Deno.env.get("PATH") ?? "").split(":");
  const missing = Object.entries(programs).filter(([name]) => !path.some((place) => existsSync(`${place}/${name}`)));
  if (missing.length > 0) {
    const packages = new Set(missing.map(([, debianPackage]) => debianPackage));
    return { lack: `needs ${missing.map(([name]) => name).join(", ")}`, fix: `apt install ${[...packages].join(" ")}` };
  }
  if (!new Deno.Command("unshare", { args: ["--net", "--mount", "true"] }).outputSync().success) {
    return { lack: "may not make namespaces", fix: "a container needs --privileged for that" };
  }
  if (!existsSync("/dev/net/tun")) return { lack: "needs /dev/net/tun", fix: 'run "modprobe tun"' };
}
