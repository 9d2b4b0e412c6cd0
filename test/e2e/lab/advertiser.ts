/** DEVICE PREFIX HOPS: answers each Router Solicitation with a PREF64 option, which Debian's radvd does not yet know. */
import { AF_INET6, cString, libc, must, setOption, SOCK_RAW } from "../../../shared/linux/libc.ts";
import { splitPrefix } from "../../../shared/net/prefix.ts";

const [device, prefix, hops] = Deno.args;
const [ICMPV6, SOL_IPV6, IPV6_MULTICAST_HOPS] = [58, 41, 18];
const { bytes, length } = splitPrefix(prefix);
const lifetimeAndLength = 1800 | { 96: 0, 64: 1, 56: 2, 48: 3, 40: 4, 32: 5 }[length]!;
// Its router lifetime is zero, so the hosts' routes stay as the test has set them.
const header = [134, ...new Array(15).fill(0)];
const message = Uint8Array.of(...header, 38, 2, lifetimeAndLength >> 8, lifetimeAndLength, ...bytes.subarray(0, 12));

const allNodes = Uint8Array.of(AF_INET6, 0, 0, 0, 0, 0, 0, 0, 0xff, 2, ...new Array(13).fill(0), 1, 0, 0, 0, 0);
new DataView(allNodes.buffer).setUint32(24, libc.if_nametoindex(cString(device)), true);
const [input, output] = [0, 1].map(() => must(libc.socket(AF_INET6, SOCK_RAW, ICMPV6), "open a socket"));
setOption(output, SOL_IPV6, IPV6_MULTICAST_HOPS, Number(hops));
console.log("advertising");
for (const received = new Uint8Array(1500); libc.recv(input, received, received.length, 0) > 0;) {
  if (received[0] !== 133) continue;
  // Connecting fixes the source address, and the link-local one comes only with the first host on the link.
  must(libc.connect(output, allNodes, allNodes.length), "connect");
  must(libc.send(output, message, message.length, 0), "advertise");
  console.log("advertised");
}
