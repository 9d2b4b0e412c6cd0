import assert from "node:assert/strict";
import { SpareKeys } from "../../../services/signaling/core/spare_keys.ts";
import { Network } from "../../sim/rig/network.ts";

const [P256, P384] = [7, 8];

/** `drawn` counts the random values that keys have been made from. */
function prepared() {
  const net = new Network();
  const counts = { drawn: 0 };
  const random = (length: number) => (counts.drawn++, net.random.bytes(length));
  const spares = new SpareKeys({ clock: net.clock, random });
  spares.prepare({ dhGroups: [P256, P384], kems: [1] });
  assert.equal(counts.drawn, 0);
  net.runFor(1);
  counts.drawn = 0;
  return { net, spares, counts };
}

Deno.test("the keys that are made ahead serve one I2, and the next gets others", () => {
  const { spares, counts } = prepared();
  const [dh, kem] = [spares.takeDh(P256), spares.takeKem()];
  assert.equal(counts.drawn, 0);
  assert.notDeepEqual(spares.takeDh(P256).value, dh.value);
  assert.notDeepEqual(spares.takeKem().publicKey, kem.publicKey);
});

Deno.test("a responder that chooses another group gets a key of that group", () => {
  assert.equal(prepared().spares.takeDh(P384).group, P384);
});

Deno.test("keys that no R1 has come for are dropped after a second", () => {
  const { net, spares, counts } = prepared();
  net.runFor(1000);
  spares.takeDh(P256);
  spares.takeKem();
  assert.equal(counts.drawn, 2);
});
