import assert from "node:assert/strict";
import { NativeArena } from "../../../services/forwarder/linux/native_arena.ts";
import { equalBytes } from "@noble/ciphers/utils.js";
import { EspTransform } from "../../../shared/esp/esp_transform.ts";
import { dialects } from "../../../shared/registry/dialects.ts";
import { espSuites } from "../../../shared/registry/esp_suites.ts";
import { lookUp } from "../../../shared/registry/registry.ts";
import { checkedCiphers } from "../checked_libcrypto.ts";
import { mutate } from "../mutate.ts";
import type { Target } from "../target.ts";

const suites = Object.keys(espSuites).map(Number).filter((id) => lookUp(espSuites, id));

/** libcrypto and the portable code must agree on every packet of every suite, and accept only what was sealed. */
export const esp: Target = {
  sessionLength: 200,
  start(random) {
    const suite = random.pick(suites);
    const { keyBytes, saltBytes, integrityKeyBytes, ivBytes, blockBytes } = lookUp(espSuites, suite)!;
    const keys = {
      suite,
      encryption: random.bytes(keyBytes + saltBytes),
      authentication: random.bytes(integrityKeyBytes),
    };
    const dialect = random.pick(Object.values(dialects));
    const portable = new EspTransform(keys, dialect);
    const format = { headerBytes: 8 + ivBytes, blockBytes, icvBytes: portable.icvBytes };
    const arena = new NativeArena(32_768);
    const native = checkedCiphers(arena)({ spi: 0x1000, keys, dialect, format }, "open");
    const at = arena.allocate(16_384);
    const seeds = [0, 1, 14, 30, random.between(0, 300)].map((length) =>
      portable.seal(0x1000, 2 ** 32 + 5, { nextHeader: 17, payload: random.bytes(length) }, random.bytes(ivBytes))
    );
    return {
      next: () => random.chance(0.05) ? random.pick(seeds) : mutate(random, seeds),
      feed(packet) {
        arena.bytes.set(packet, at);
        const [result, expected] = [native.open(at, packet.length, 1), portable.open(packet, 1)];
        const intact = seeds.some((seed) => equalBytes(seed, packet));
        assert.deepEqual([result >= 0, typeof expected !== "string"], [intact, intact]);
        if (typeof expected === "string") return false;
        assert.deepEqual(
          { nextHeader: result & 0xff, payload: arena.slice(at + format.headerBytes, result >> 8) },
          expected,
        );
        return true;
      },
      end: () => native.free(),
    };
  },
};
