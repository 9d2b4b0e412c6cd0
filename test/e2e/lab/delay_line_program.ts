/**
 * Makes two TUN devices, and writes each packet that is routed into one back to it when a link of some kind would
 * deliver it. It stands in for netem, which not every kernel has.
 *
 *   delay_line_program.ts KIND_AS_JSON DEVICE DEVICE
 */
import { cString, libc, must } from "../../../shared/linux/libc.ts";
import { Line } from "../../sim/rig/wide_area.ts";

const O_RDWR_NONBLOCK = 0x802;
const TUNSETIFF = 0x400454can;
const IFF_TUN_NO_PI = 0x1001;
const POLLIN = 1;

const { poll } = Deno.dlopen("libc.so.6", { poll: { parameters: ["buffer", "u32", "i32"], result: "i32" } }).symbols;

function openTun(name: string): number {
  const fd = must(libc.open(cString("/dev/net/tun"), O_RDWR_NONBLOCK), "open /dev/net/tun");
  const request = new Uint8Array(40);
  request.set(cString(name));
  new DataView(request.buffer).setUint16(16, IFF_TUN_NO_PI, true);
  must(libc.ioctl(fd, TUNSETIFF, request), `make ${name}`);
  return fd;
}

const [kind, ...devices] = Deno.args;
const ways = devices.map((name) => ({
  fd: openTun(name),
  line: new Line(JSON.parse(kind), Math.random),
  queue: [] as { due: number; packet: Uint8Array }[],
}));
const watched = Int32Array.from(ways.flatMap(({ fd }) => [fd, POLLIN]));
const room = new Uint8Array(65536);
const pointer = Deno.UnsafePointer.of(room);
console.log("ready");

for (;;) {
  const next = Math.min(...ways.map(({ queue }) => queue[0]?.due ?? Infinity));
  poll(watched, ways.length, next === Infinity ? -1 : Math.max(0, Math.ceil(next - performance.now())));
  for (const { fd, line, queue } of ways) {
    for (let length; (length = libc.read(fd, pointer, room.length)) > 0;) {
      const due = line.arrival(performance.now(), length);
      if (due !== undefined) queue.push({ due, packet: room.slice(0, length) });
    }
    while (queue.length > 0 && queue[0].due <= performance.now()) {
      const { packet } = queue.shift()!;
      room.set(packet);
      libc.write(fd, pointer, packet.length);
    }
  }
}
