import { Errno, SystemError } from "../../../../shared/linux/errno.ts";
import { cString, errno, libc, must } from "../../../../shared/linux/libc.ts";
import { UserError } from "../../../../shared/runtime/user_error.ts";

const O_RDWR_NONBLOCK_CLOEXEC = 0x2 | 0x800 | 0x80000;
const TUNSETIFF = 0x400454can;
const TUNSETPERSIST = 0x400454cbn;
const TUNSETOWNER = 0x400454ccn;
const TUNSETOFFLOAD = 0x400454d0n;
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

function attach(name: string): number {
  const fd = libc.open(cString("/dev/net/tun"), O_RDWR_NONBLOCK_CLOEXEC);
  if (fd < 0) {
    if (errno() === Errno.EACCES) throw new UserError(NEEDS_ROOT);
    throw new UserError(
      'there is no TUN device (/dev/net/tun); run "modprobe tun", or start the container with --device /dev/net/tun',
    );
  }
  if (libc.ioctl(fd, TUNSETIFF, interfaceRequest(name, IFF_TUN | IFF_NO_PI | IFF_VNET_HDR | IFF_MULTI_QUEUE)) === 0) {
    return fd;
  }
  const cause = errno();
  if (cause === Errno.EPERM) throw new UserError(NEEDS_ROOT);
  if (cause !== Errno.EINVAL && cause !== Errno.EBUSY) throw new SystemError(`make the device ${name}`, cause);
  throw new UserError(`${name} exists and is not hipnet's; remove it, or set forwarder.device to another name`);
}

/**
 * Makes the device, or adopts the one that a killed forwarder left. The kernel moves a flow to the queue on which its
 * answers are written, and would reorder it in doing so. Writing through a detached queue leaves each flow where it is.
 */
export function openQueues(name: string, count: number): TunQueue[] {
  return Array.from({ length: count }, () => {
    const read = attach(name);
    if (count === 1) return { read, write: read };
    const write = attach(name);
    must(libc.ioctl(write, TUNSETQUEUE, interfaceRequest("", IFF_DETACH_QUEUE)), `detach a queue of ${name}`);
    return { read, write };
  });
}

/** Returns which coalesced frames the kernel takes. UDP is only coalesced towards it, so asking is just the test. */
export function setOffloads({ read }: TunQueue, wanted: boolean): { tunTcp: boolean; tunUdp: boolean } {
  const tunUdp = wanted && libc.ioctlValue(read, TUNSETOFFLOAD, TCP_OFFLOADS | UDP_OFFLOADS) === 0;
  const tunTcp = libc.ioctlValue(read, TUNSETOFFLOAD, wanted ? TCP_OFFLOADS : 0n) === 0 && wanted;
  return { tunTcp, tunUdp };
}

/** The device and its HITs outlive this process. Without an owner, any user could then attach and read the clear text. */
export function persist({ read }: TunQueue): void {
  must(libc.ioctlValue(read, TUNSETOWNER, 0n), "give the TUN device to root");
  must(libc.ioctlValue(read, TUNSETPERSIST, 1n), "make the TUN device persistent");
}
