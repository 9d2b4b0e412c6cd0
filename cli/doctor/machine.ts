import { Buffer } from "node:buffer";
import type { Settings } from "../../shared/config/settings.ts";
import { LIBCRYPTO_NAMES } from "../../shared/esp/libcrypto_names.ts";
import { AF_INET, libc, setOption, SOCK_CLOEXEC, SOCK_DGRAM } from "../../shared/linux/libc.ts";
import { ipFromBytes } from "../../shared/net/ip.ts";
import { LsiPool } from "../../shared/net/lsi.ts";
import { causeOf } from "../../shared/runtime/user_error.ts";
import { findProgram, hasCapability } from "../node/privileges.ts";
import { lsiConflict } from "../status/problems.ts";
import type { Status } from "../status/report.ts";
import { checkDevice } from "./device.ts";
import { explained, fail, type Finding, ok, warn } from "./finding.ts";

const SOL_UDP = 17;
const UDP_GRO = 104;

function readText(path: string): string {
  try {
    return Deno.readTextFileSync(path);
  } catch {
    return "";
  }
}

function privileges(): Finding {
  const missing = (["net_admin", "net_raw"] as const).filter((name) => !hasCapability(name));
  if (missing.length === 0) return ok("privileges", "has CAP_NET_ADMIN and CAP_NET_RAW");
  const names = missing.map((name) => `CAP_${name.toUpperCase()}`).join(" and ");
  const fix = Deno.uid() === 0
    ? "start this container with --cap-add NET_ADMIN --cap-add NET_RAW"
    : "run hipnet with sudo";
  return fail("privileges", `lacks ${names}`, fix);
}

function tun(): Finding {
  try {
    Deno.openSync("/dev/net/tun", { read: true, write: true }).close();
  } catch (error) {
    const fix = error instanceof Deno.errors.PermissionDenied && Deno.uid() !== 0
      ? "run hipnet with sudo"
      : 'run "modprobe tun"; start a container with --device /dev/net/tun';
    return fail("tun", `cannot open /dev/net/tun: ${causeOf(error)}`, fix);
  }
  if (readText("/proc/sys/net/ipv6/conf/default/disable_ipv6") === "") {
    return fail("tun", "the kernel has no IPv6, and a HIT is an IPv6 address", "boot without ipv6.disable=1");
  }
  return ok("tun", "/dev/net/tun can be opened");
}

function programs({ bus }: Settings): Finding {
  const needed = [["setpriv", "util-linux"], ...bus.url ? [] : [["nats-server", "nats-server"]]];
  try {
    return ok(
      "programs",
      `found ${needed.map(([name, debianPackage]) => findProgram(name, debianPackage)).join(" and ")}`,
    );
  } catch (error) {
    return explained(fail, "programs", causeOf(error), "install it");
  }
}

function port({ port }: Settings): Finding {
  const bound = ["udp", "udp6"].flatMap((file) => [...readText(`/proc/net/${file}`).matchAll(/^ *\d+: \w+:(\w+)/gm)]);
  return bound.some(([, hex]) => parseInt(hex, 16) === port)
    ? fail("port", `another program has UDP port ${port}`, `"ss -ulpn" shows which; stop it, or set another port`)
    : ok("port", `UDP port ${port} is free`);
}

/** Linux gained UDP GRO after the other offloads that the forwarder uses, so a kernel that has it has them all. */
function kernelOffloads(): { tun: boolean; udp: boolean } {
  const fd = libc.socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  const udp = setOption(fd, SOL_UDP, UDP_GRO, 1);
  libc.close(fd);
  return { tun: true, udp };
}

function offloads(settings: Settings, running?: Status["forwarder"]): Finding {
  if (!settings.forwarder.offloads) {
    return warn(
      "offloads",
      "they are turned off, which costs most of the speed",
      "remove offloads = false from [forwarder]",
    );
  }
  const { tun, udp } = running?.offloads ?? kernelOffloads();
  if (tun && udp) {
    return ok("offloads", running ? "TSO and GRO on the TUN device, GSO and GRO on UDP" : "the kernel has UDP GRO");
  }
  return warn(
    "offloads",
    `there are none on ${
      [...tun ? [] : ["the TUN device"], ...udp ? [] : ["UDP"]].join(" or ")
    }, so transfers are slower`,
    'use Linux 5.0 or later, turn checksum offload on with "ethtool -K DEVICE tx on", and restart the node',
  );
}

function installedLibcrypto(): string | undefined {
  return LIBCRYPTO_NAMES.find((name) => {
    try {
      Deno.dlopen(name, {}).close();
      return true;
    } catch {
      return false;
    }
  });
}

function libcrypto(running?: Status["forwarder"]): Finding {
  const library = running ? running.cipher_library : installedLibcrypto();
  if (library && !library.includes("noble")) return ok("libcrypto", `ESP is encrypted by ${library}`);
  if (installedLibcrypto()) {
    const text = "it is installed but faulty or new since the start, so ESP runs on @noble/ciphers, many times slower";
    return warn("libcrypto", text, "the node's log says why; restart the node once that is put right");
  }
  const fix = 'install it, on Debian with "apt-get install libssl3", and restart the node';
  return warn("libcrypto", "it is missing, so ESP runs on @noble/ciphers, many times slower", fix);
}

/** Finds a real network within or around `lsi_prefix`, for when there is no forwarder to report one. */
function lsiRoutes({ lsi_prefix, forwarder }: Settings): Finding {
  const pool = new LsiPool(lsi_prefix);
  for (const line of readText("/proc/net/route").trim().split("\n").slice(1)) {
    const [device, destination, , , , , , mask] = line.split(/\s+/);
    const network = ipFromBytes(Buffer.from(destination, "hex").reverse());
    const length = parseInt(mask, 16).toString(2).replaceAll("0", "").length;
    if (device === forwarder.device || device === "*" || length < 8) continue;
    if (pool.contains(network) || new LsiPool(`${network}/${length}`).contains(pool.network)) {
      return explained(warn, "lsi", lsiConflict(`${network}/${length} on ${device}`), "");
    }
  }
  return ok("lsi", `no route overlaps ${lsi_prefix}`);
}

/** What this host must offer. A running node has shown that it has its privileges, even where this process has none. */
export function checkMachine(settings: Settings, status: Status | undefined, stopped: boolean): Finding[] {
  const running = status?.forwarder;
  return [
    ...running
      ? [ok("privileges", "the forwarder runs, so it had CAP_NET_ADMIN and CAP_NET_RAW at its start")]
      : [privileges(), tun(), programs(settings)],
    ...status ? checkDevice(settings, status) : [],
    ...stopped ? [port(settings)] : [],
    offloads(settings, running),
    libcrypto(running),
    ...running?.host ? [] : [lsiRoutes(settings)],
  ];
}
