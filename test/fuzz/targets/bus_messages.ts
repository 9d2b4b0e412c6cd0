import assert from "node:assert/strict";
import { contract } from "../../../shared/bus/contract.ts";
import { rekey } from "../../../shared/bus/contract/signaling.ts";
import type { Message } from "../../../shared/bus/declare.ts";
import { decode, encode } from "../../../shared/bus/encoding.ts";
import { concat, u8 } from "../../../shared/wire/bytes.ts";
import type { Random } from "../../sim/rig/random.ts";
import { connect, viaRvs } from "../../sim/rig/stories.ts";
import { mutate } from "../mutate.ts";
import type { Target } from "../target.ts";

const ODD_VALUES = [
  ...[null, true, 0, -1, 1.5, 65536, 2 ** 32, 1e308, [], [[]], {}, { __proto__: null, constructor: 1 }],
  ...["", "::", "::1", "::ffff:1.2.3.4", "1.2.3", "2001:20::", "fe80::1%1", "AAAA", "=", "\ud800", "x".repeat(3000)],
];

let recorded: Uint8Array[] | undefined;

/** A few of each message that three nodes send as they register, connect, rekey and move. The first byte names it. */
function realMessages(): Uint8Array[] {
  if (recorded) return recorded;
  const story = viaRvs({ relay: true });
  const bodies = contract.map((message) => [story.alice, story.hub].map(({ bus }) => bus.record(message as Message)));
  story.net.runFor(1000);
  const { alice, bob, net } = connect(story);
  alice.request(rekey, { peer: bob.hit, dh: true });
  alice.moveTo("192.0.2.9");
  net.runFor(2000);
  return recorded = contract.flatMap(({ body }, i) =>
    bodies[i].flatMap((all) => all.slice(-3)).map((value) => concat(u8(i), encode(body, value)))
  );
}

/** Still JSON, with one value replaced or left out. */
function mutateJson(random: Random, value: unknown): unknown {
  const keys = value instanceof Object ? Object.keys(value) : [];
  if (keys.length === 0 || random.chance(0.1)) return random.chance(0.1) ? undefined : random.pick(ODD_VALUES);
  const key = random.pick(keys);
  return Object.assign(value as object, { [key]: mutateJson(random, Reflect.get(value as object, key)) });
}

/** Decoding never throws, and what it accepts can be routed and sent on unchanged. */
export const busMessages: Target = {
  sessionLength: 5000,
  start(random) {
    const seeds = realMessages();
    return {
      next() {
        if (random.chance(0.3)) return mutate(random, seeds);
        const seed = random.pick(seeds);
        const json = mutateJson(random, JSON.parse(new TextDecoder().decode(seed.subarray(1))));
        return concat(seed.subarray(0, 1), new TextEncoder().encode(JSON.stringify(json)));
      },
      feed(input) {
        const message = contract[(input[0] ?? 0) % contract.length];
        const decoded = decode(message.body, input.subarray(1));
        if ("problem" in decoded) return false;
        if (message.kind !== "event") message.partitionBy?.(decoded.value);
        assert.deepEqual(decode(message.body, encode(message.body, decoded.value)), decoded);
        return true;
      },
    };
  },
};
