import { Errno, SystemError } from "../../../shared/linux/errno.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { UserError } from "../../../shared/runtime/user_error.ts";
import type { Device, Machine } from "../control/machine.ts";
import { flowMemory } from "../memory/flow_table.ts";
import { chooseCiphers } from "./crypto/cipher_choice.ts";
import { HostKeeper } from "./device/host_keeper.ts";
import { Rtnetlink } from "./device/rtnetlink.ts";
import { TunDevice } from "./device/tun.ts";
import { IssuedSpiFile } from "./device/issued_spis.ts";
import { kernelTcp } from "./sockets/kernel_tcp.ts";
import { prepareListenedPorts } from "./sockets/listened_ports.ts";
import { PacketThreads } from "./threads/packet_threads.ts";
import { families, isPortFree, openRaw, openUdp, type Socket, supportsGso } from "./sockets/sockets.ts";

const MAX_AUTOMATIC_WORKERS = 8;
const FLOW_BUCKETS = 16_384;

/** Takes the port and the device, and starts the packet threads. What the user can put right is thrown as a UserError. */
export function linuxMachine(context: Context, stateDirectory: string): Machine {
  const { port, forwarder: settings } = context.settings;
  const workers = settings.workers === "auto"
    ? Math.min(MAX_AUTOMATIC_WORKERS, Math.max(1, navigator.hardwareConcurrency - 1))
    : settings.workers;
  const kernel = new Rtnetlink();
  checkPort(port);
  if (kernel.link(settings.device)?.carrier) {
    throw new UserError(
      `${settings.device} is in use by another program; stop it, or set forwarder.device to another name`,
    );
  }
  const tun = new TunDevice(settings.device, workers, settings.offloads);
  const { queues } = tun;

  const gro = settings.offloads;
  const udp = queues.map(() => families.map((family) => openUdp(family, port, { gro, spare: false })));
  const raw = openPlainIp(context);
  const offloads = { ...tun.offloads, udp: gro && supportsGso(udp[0][0]) };
  const [seed] = new Int32Array(context.random(4).buffer);
  const options = { shared: workers > 1, flows: flowMemory(FLOW_BUCKETS), seed, offloads };
  const ciphers = chooseCiphers(context.log);
  const listenedPorts = prepareListenedPorts(stateDirectory, context.log);
  // Each raw socket would get its own copy of every packet, so all threads send on the same ones and the first reads.
  const setups = queues.map((queue, i) => ({
    options,
    queue,
    sockets: [...udp[i], ...raw.map((socket) => ({ ...socket, sendOnly: i > 0 }))],
    port,
    gro,
    ciphers,
    listenedPorts,
  }));
  const planes = new PacketThreads(setups, ciphers.library, context.counters);
  const device = keptDevice(new HostKeeper(context, tun, kernel), planes);
  tun.persist();
  return {
    planes,
    device,
    tcp: kernelTcp,
    chachaSpeed: ciphers.chachaSpeed,
    issuedSpis: new IssuedSpiFile(`${stateDirectory}/spis`, context.log),
  };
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

function keptDevice(keeper: HostKeeper, planes: PacketThreads): Device {
  return {
    get guarded(): boolean {
      return keeper.isGuarded();
    },
    observe: () => keeper.observe(),
    isOnRealNetwork: (address) => keeper.isOnRealNetwork(address),
    watchDisplaced: (handler) => keeper.watchDisplaced(handler),
    reload: () => keeper.reload(),
    configure: (plan) => keeper.configure(plan),
    async remove(done: () => void): Promise<void> {
      await planes.end();
      keeper.stop();
      done();
    },
  };
}
