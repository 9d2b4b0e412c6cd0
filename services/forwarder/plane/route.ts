import type { Path } from "../../../shared/net/path.ts";
import { outerBytes } from "../packet/esp_format.ts";
import { Protocol } from "../packet/headers.ts";
import { type Ends, endsOf } from "../memory/ends.ts";

/** Where a datagram goes, and in which IP protocol. */
export class Route {
  readonly ends: Ends;
  readonly protocol: number;
  readonly outerBytes: number;
  /** The kernel's MTU for the path, or 0 until a large packet has made it worth asking. */
  kernelMtu = 0;

  /** ESP and HIP go in UDP if the path has a port. */
  constructor(readonly path: Path, protocol: number) {
    const isIcmp = protocol === Protocol.ICMP || protocol === Protocol.ICMPV6;
    this.ends = endsOf(path);
    this.protocol = path.remote.port && !isIcmp ? Protocol.UDP : protocol;
    this.outerBytes = outerBytes(path);
  }
}
