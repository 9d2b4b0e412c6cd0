import assert from "node:assert/strict";
import fc from "fast-check";
import { Cells, newChunk } from "../../../services/forwarder/memory/cells.ts";
import { ReplayWindow, WINDOW_PACKETS } from "../../../services/forwarder/memory/replay_window.ts";
import { packet, PlaneRig, UDP, udp } from "./rig.ts";

Deno.test("the replay window agrees with a set of all numbers seen, also around 2^32", () => {
  const cells = new Cells();
  cells.add(newChunk());
  // Each run inherits the bits of the one before, as a reused cell does.
  const window = new ReplayWindow(cells, 255);
  const step = fc.oneof(
    fc.integer({ min: -40, max: 40 }),
    fc.integer({ min: -9000, max: 20_000 }),
    fc.constantFrom(-8160, -8159, 8192),
  );
  const property = fc.property(
    fc.constantFrom(0, 2 ** 32 - 9000),
    fc.array(step, { size: "large" }),
    (start, steps) => {
      window.clear();
      const seen = new Set([start]);
      let highest = start;
      window.accept(start);
      for (const sequence of steps.map((step) => () => Math.max(0, highest + step))) {
        const number = sequence();
        assert.equal(window.extend(number % 2 ** 32), number);
        assert.equal(window.accept(number), !seen.has(number) && highest - number < WINDOW_PACKETS);
        seen.add(number);
        highest = Math.max(highest, number);
      }
    },
  );
  fc.assert(property, { seed: 1, numRuns: 300 });
});

Deno.test("a packet 8,000 late is delivered once; a replayed, forged or cut one is dropped by reason", () => {
  const rig = new PlaneRig();
  const [late, newest] = [1000, 9000].map((sequence) => rig.sealed(UDP, udp(1, sequence), sequence));
  const forged = rig.sealed(UDP, udp(1, 3), 99_999);
  forged[20] ^= 1;
  rig.fromWire([
    newest,
    forged,
    late,
    late,
    newest,
    rig.sealed(UDP, udp(1, 4), 1),
    forged.subarray(0, 20),
    Uint8Array.of(1, 2),
  ]);
  assert.deepEqual(rig.frames.map((frame) => frame.readUint16BE(52)), [9000, 1000]);
  assert.deepEqual(rig.counters.drops, { "esp-bad-icv": 1, "esp-replayed": 3, "esp-malformed": 2 });
});

Deno.test("sequence numbers cross 2^32 in both directions", () => {
  const rig = new PlaneRig();
  rig.counter.advance(2 ** 32 - 2);
  for (const [low, high] of [[2 ** 32 - 1, 0], [0, 1], [1, 1]]) {
    rig.fromProgram(packet(UDP, udp(1, 2)));
    assert.equal(new DataView(rig.messages[0].datagrams[0].buffer).getUint32(4), low);
    assert.deepEqual(rig.takeSent(high)[0].payload, udp(1, 2));
  }
  const order = [2 ** 31, 2 ** 32 - 2, 2 ** 32 + 1, 2 ** 32 - 1, 2 ** 32];
  for (const sequence of [...order, ...order]) rig.fromWire([rig.sealed(UDP, udp(1, 2), sequence)]);
  assert.equal(rig.frames.length, order.length);
});
