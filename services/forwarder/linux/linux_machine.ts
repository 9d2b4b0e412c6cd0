import { Errno, SystemError } from "../../../shared/linux/errno.ts";
import { hitPrefixes } from "../../../shared/net/hit.ts";
import { LsiPool } from "../../../shared/net/lsi.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { causeOf, UserError } from "../../../shared/runtime/user_error.ts";
import type { Device, DevicePlan, Machine } from "../control/machine.ts";
import { flowMemory } from "../memory/flow_table.ts";
import { chooseCiphers } from "./crypto/cipher_choice.ts";
import { Guard } from "./device/guard.ts";
import { kernelTcp } from "./sockets/kernel_tcp.ts";
import { Link } from "./device/link.ts";
import { PacketThreads } from "./threads/packet_threads.ts";
import { families, isPortFree, openRaw, openUdp, type Socket, supportsGso } from "./sockets/sockets.ts";
import { openQueues, persist, setOffloads } from "./device/tun.ts";

const MAX_AUTOMATIC_WORKERS = 8;
const FLOW_BUCKETS = 16_384;

/** Takes the port and the device, and starts the packet threads. What the user can put right is thrown as a UserError. */
export function linuxMachine(context: Context): Machine {
  const { port, forwarder: settings } = context.settings;
  const workers = settings.workers === "auto"
    ? Math.min(MAX_AUTOMATIC_WORKERS, Math.max(1, navigator.hardwareConcurrency - 1))
    : settings.workers;
  const link = new Link(settings.device, settings.mtu);
  checkPort(port);
  if (link.isInUse()) {
    throw new UserError(`${link.name} is in use by another program; stop it, or set forwarder.device to another name`);
  }
  const queues = openQueues(link.name, workers);
  enableIpv6(link.name);
  link.raise();

  const gro = settings.offloads;
  const udp = queues.map(() => families.map((family) => openUdp(family, port, { gro, spare: false })));
  const raw = openPlainIp(context);
  const offloads = { ...setOffloads(queues[0], gro), udp: gro && supportsGso(udp[0][0]) };
  const [seed] = new Int32Array(context.random(4).buffer);
  const options = { shared: workers > 1, flows: flowMemory(FLOW_BUCKETS), seed, offloads };
  const { library, portable: portableSuites } = chooseCiphers(context.log);
  // Each raw socket would get its own copy of every packet, so all threads send on the same ones and the first reads.
  const setups = queues.map((queue, i) => ({
    options,
    queue,
    sockets: [...udp[i], ...raw.map((socket) => ({ ...socket, sendOnly: i > 0 }))],
    port,
    gro,
    portableSuites,
  }));
  const planes = new PacketThreads(setups, library, context.counters);
  const device = guardedDevice(context, link, planes);
  persist(queues[0]);
  return { planes, device, tcp: kernelTcp };
}

function checkPort(port: number): void {
  try {
    if (isPortFree(port)) return;
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    if (error.errno === Errno.EAFNOSUPPORT) {
      throw new UserError("this kernel has no IPv6, which HITs need; boot it without ipv6.disable=1");
    }
    throw error.errno === Errno.EACCES ? new UserError(`UDP port ${port} needs root; use sudo`) : error;
  }
  throw new UserError(`UDP port ${port} is in use; stop what holds it ("ss -ulpn" shows it), or set another port`);
}

function enableIpv6(device: string): void {
  const path = `/proc/sys/net/ipv6/conf/${device}/disable_ipv6`;
  const read = (): string => {
    try {
      return Deno.readTextFileSync(path).trim();
    } catch {
      return "unknown";
    }
  };
  try {
    if (read() === "1") Deno.writeTextFileSync(path, "0");
  } catch {
    throw new UserError(
      'IPv6 is off on new devices, and HITs need it; run "sysctl net.ipv6.conf.default.disable_ipv6=0"',
    );
  }
}

function openPlainIp({ settings, log }: Context): Socket[] {
  try {
    return families.flatMap(openRaw);
  } catch (error) {
    if (!(error instanceof SystemError && error.errno === Errno.EPERM)) throw error;
    if (settings.transport === "ip") throw new UserError('transport = "ip" needs CAP_NET_RAW; grant it, or use "udp"');
    log.warn("without CAP_NET_RAW there is only UDP: no plain IP, and no ICMP about lost state or path MTUs");
    return [];
  }
}

function guardedDevice({ settings, log }: Context, link: Link, planes: PacketThreads): Device {
  const pool = new LsiPool(settings.lsi_prefix);
  // Routing and guarding a prefix that a real network uses would cut this host off from that network.
  const clash = link.addresses("others").find((address) => pool.contains(address));
  if (clash) log.warn(`LSIs are off, since this host's address ${clash} lies in lsi_prefix; set another prefix`);
  const withoutIpv4 = ({ addresses, routes }: DevicePlan): DevicePlan => ({
    addresses: addresses.filter((address) => address.includes(":")),
    routes: routes.filter(({ prefix }) => prefix.includes(":")),
  });

  const guard = new Guard(link.name);
  let guarded = true;
  try {
    guard.install(link.index, [...Object.values(hitPrefixes), ...clash ? [] : [settings.lsi_prefix]]);
  } catch (error) {
    guarded = false;
    log.warn(
      "a clear-text packet from another interface that claims a HIT or an LSI can reach programs; " +
        'run "modprobe nf_tables" and restart',
      { cause: causeOf(error) },
    );
  }
  return {
    guarded,
    configure: (plan) => link.configure(clash ? withoutIpv4(plan) : plan),
    async remove(done: () => void): Promise<void> {
      await planes.end();
      link.remove();
      if (guarded) guard.remove();
      done();
    },
  };
}
