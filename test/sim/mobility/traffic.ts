/** Kinds of traffic for the tests of path quality. */
import type { Millis } from "../../../shared/runtime/clock.ts";
import type { Node } from "../rig/node.ts";

const SEGMENT_BYTES = 1200;
const TICK: Millis = 4;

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
