import { Errno, SystemError } from "../../../../shared/linux/errno.ts";
import { cString, errno, libc, must } from "../../../../shared/linux/libc.ts";
import { readString } from "../../../../shared/linux/netlink.ts";
import { UserError } from "../../../../shared/runtime/user_error.ts";
import type { LinkState, Rtnetlink } from "./rtnetlink.ts";

const O_RDWR_NONBLOCK_CLOEXEC = 0x2 | 0x800 | 0x80000;
const TUNSETIFF = 0x400454can;
const TUNSETPERSIST = 0x400454cbn;
const TUNSETOWNER = 0x400454ccn;
const TUNSETOFFLOAD = 0x400454d0n;
const TUNGETIFF = 0x800454d2n;
const TUNSETQUEUE = 0x400454d9n;
const IFF_TUN = 0x1;
const IFF_MULTI_QUEUE = 0x100;
const IFF_DETACH_QUEUE = 0x400;
const IFF_NO_PI = 0x1000;
const IFF_VNET_HDR = 0x4000;
/** TUN_F_CSUM, TUN_F_TSO4, TUN_F_TSO6 and TUN_F_TSO_ECN. */
const TCP_OFFLOADS = 0x0fn;
/** TUN_F_USO4 and TUN_F_USO6. */
const UDP_OFFLOADS = 0x60n;

const NEEDS_ROOT = "hipnet needs root, or CAP_NET_ADMIN and CAP_NET_RAW, to make its network device; use sudo";

/** One packet thread's end of the device. */
export interface TunQueue {
  readonly read: number;
  readonly write: number;
}

function interfaceRequest(name: string, flags: number): Uint8Array<ArrayBuffer> {
  const request = new Uint8Array(40);
  request.set(cString(name));
  new DataView(request.buffer).setUint16(16, flags, true);
  return request;
}

function openTun(): number {
  const fd = libc.open(cString("/dev/net/tun"), O_RDWR_NONBLOCK_CLOEXEC);
  if (fd >= 0) return fd;
  if (errno() === Errno.EACCES) throw new UserError(NEEDS_ROOT);
  throw new UserError(
    'there is no TUN device (/dev/net/tun); run "modprobe tun", or start the container with --device /dev/net/tun',
  );
}

function attach(fd: number, name: string): void {
  const request = interfaceRequest(name, IFF_TUN | IFF_NO_PI | IFF_VNET_HDR | IFF_MULTI_QUEUE);
  if (libc.ioctl(fd, TUNSETIFF, request) === 0) return;
  const cause = errno();
  if (cause === Errno.EPERM) throw new UserError(NEEDS_ROOT);
  if (cause !== Errno.EINVAL && cause !== Errno.EBUSY) throw new SystemError(`make the device ${name}`, cause);
  throw new UserError(`${name} exists and is not hipnet's; remove it, or set forwarder.device to another name`);
}

/** The TUN device, as the descriptors that are attached to it. */
export class TunDevice {
  readonly queues: readonly TunQueue[];
  /** Which coalesced frames the kernel takes. */
  readonly offloads: { tunTcp: boolean; tunUdp: boolean };

  /** Makes the device, or adopts the one that a killed forwarder left. */
  constructor(private readonly name: string, queues: number, private readonly wantsOffloads: boolean) {
    this.queues = Array.from({ length: queues }, () => {
      const read = openTun();
      return { read, write: queues === 1 ? read : openTun() };
    });
    this.#attach();
    this.offloads = this.#setOffloads();
  }

  /** The device and its HITs outlive this process. Without an owner, any user could attach and read the clear text. */
  persist(): void {
    must(libc.ioctlValue(this.queues[0].read, TUNSETOWNER, 0n), "give the TUN device to root");
    must(libc.ioctlValue(this.queues[0].read, TUNSETPERSIST, 1n), "make the TUN device persistent");
  }

  /** Nothing once the device has been deleted. */
  currentName(): string | undefined {
    const request = interfaceRequest("", 0);
    return libc.ioctl(this.queues[0].read, TUNGETIFF, request) === 0 ? readString(request) : undefined;
  }

  /** Nothing if the device has been deleted, or moved to another network namespace. */
  findLink(kernel: Rtnetlink): LinkState | undefined {
    const name = this.currentName();
    return name === undefined ? undefined : kernel.link(name);
  }

  /** Makes a deleted device again on the same descriptors, so that the packet threads and their keys stay. */
  recreate(): void {
    if (this.currentName() !== undefined) {
      throw new UserError(`${this.name} has been moved to another network namespace`);
    }
    this.#attach();
    this.#setOffloads();
    this.persist();
  }

  /**
   * The kernel moves a flow to the queue on which its answers are written, and would reorder it in doing so. Writing
   * through a detached queue leaves each flow where it is.
   */
  #attach(): void {
    for (const { read, write } of this.queues) {
      attach(read, this.name);
      if (write === read) continue;
      attach(write, this.name);
      must(libc.ioctl(write, TUNSETQUEUE, interfaceRequest("", IFF_DETACH_QUEUE)), `detach a queue of ${this.name}`);
    }
  }

  /** UDP is only coalesced towards the kernel, so asking for its offload is just a test of whether the kernel has it. */
  #setOffloads(): TunDevice["offloads"] {
    const [{ read }, wanted] = [this.queues[0], this.wantsOffloads];
    const tunUdp = wanted && libc.ioctlValue(read, TUNSETOFFLOAD, TCP_OFFLOADS | UDP_OFFLOADS) === 0;
    const tunTcp = libc.ioctlValue(read, TUNSETOFFLOAD, wanted ? TCP_OFFLOADS : 0n) === 0 && wanted;
    return { tunTcp, tunUdp };
  }
}
