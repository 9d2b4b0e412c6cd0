import assert from "node:assert/strict";
import { delayLine } from "./lab/delay_line.ts";
import { labTest, ping, transfer } from "./lab/mod.ts";

labTest("delay lines add their round trips in both families, and carry TCP unchanged", async (lab) => {
  const [alice, bob] = [await lab.linkedHost("alice"), await lab.linkedHost("bob")];
  await delayLine(alice.links[0], { roundTrip: 40 });
  await delayLine(bob.links[0], { roundTrip: 20, megabits: 50, buffer: 50 });
  for (const address of [bob.links[0].v4!, bob.links[0].v6!]) {
    await ping(alice, address);
    assert.ok(await ping(alice, address) >= 60);
  }
  await transfer(alice, bob, bob.address, 200_000);
});
