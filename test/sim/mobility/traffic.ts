/** Kinds of traffic for the tests of mobility. */
import { ipPacket } from "../../../services/forwarder/packet/build.ts";
import { Protocol, Tcp } from "../../../services/forwarder/packet/headers.ts";
import { hitToBytes } from "../../../shared/net/hit.ts";
import type { Millis } from "../../../shared/runtime/clock.ts";
import type { Node } from "../rig/node.ts";

const SEGMENT_BYTES = 1200;
const TICK: Millis = 4;

/** One TCP segment from `port` to port 22, with so many bytes of data. */
export function sendSegment(from: Node, to: Node, flags: number, { port = 0xc000, bytes = 0 } = {}): void {
  const segment = Uint8Array.of(port >> 8, port, 0, 22, ...new Uint8Array(16 + bytes));
  segment.set([5 << 4, flags], Tcp.DATA_OFFSET);
  const hits = { source: hitToBytes(from.hit), target: hitToBytes(to.hit) };
  from.host.programs.write(ipPacket(hits, Protocol.TCP, segment));
}

/** Pings at an interval, for as long as the test lasts. */
export function keepPinging(from: Node, to: Node, every: Millis): void {
  from.ping(to);
  from.net.clock.after(every, () => keepPinging(from, to, every));
}

/** Fills a link as TCP does: its window grows with each acknowledgement, and halves at a loss. */
export function keepFilling(from: Node, to: Node): void {
  const { clock } = from.net;
  const read = new Map([from, to].map((node) => [node, node.received.length]));
  const news = (node: Node) => {
    const fresh = node.received.slice(read.get(node));
    read.set(node, node.received.length);
    return fresh.map(({ text }) => Number(text));
  };
  let [window, threshold, next, acknowledged, recoveredAt, heardAt] = [10, Infinity, 0, 0, 0, clock.now()];
  const tick = () => {
    for (const number of news(to)) to.send(from, `${number}`);
    for (const number of news(from)) {
      if (number > acknowledged && number > recoveredAt) [window, threshold, recoveredAt] = [window / 2, 0, next];
      else window += window < threshold ? 1 : 1 / window;
      [acknowledged, heardAt] = [Math.max(acknowledged, number + 1), clock.now()];
    }
    if (clock.now() > heardAt + 3000) [window, acknowledged, heardAt] = [1, next, clock.now()];
    while (next < acknowledged + window) from.send(to, `${next++}`.padEnd(SEGMENT_BYTES));
    clock.after(TICK, tick);
  };
  tick();
}
