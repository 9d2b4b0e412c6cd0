import assert from "node:assert/strict";
import { profileOf } from "../../../services/forwarder/control/sa_specs.ts";
import { openLibcrypto } from "../../../services/forwarder/linux/crypto/libcrypto.ts";
import { NativeArena } from "../../../services/forwarder/linux/native_arena.ts";
import { nativeCiphers } from "../../../services/forwarder/linux/crypto/native_cipher.ts";
import { sealedLength } from "../../../services/forwarder/packet/esp_format.ts";
import { BAD_ICV, BAD_LENGTH } from "../../../services/forwarder/plane/environment.ts";
import { EspTransform } from "../../../shared/esp/esp_transform.ts";
import { dialects } from "../../../shared/registry/dialects.ts";
import { espSuites } from "../../../shared/registry/esp_suites.ts";
import { lookUp } from "../../../shared/registry/registry.ts";
import { ipsecMbBuilds } from "./ipsec_mb_builds.ts";

const library = openLibcrypto();
const random = (length: number) => crypto.getRandomValues(new Uint8Array(length));

const cases = [
  ...Object.keys(espSuites).map((id) => ({ name: "libcrypto", id: Number(id), ipsecMb: undefined })),
  ...[...ipsecMbBuilds].flatMap(([name, ipsecMb]) => [12, 13].map((id) => ({ name, id, ipsecMb }))),
];

for (const { name, id, ipsecMb } of cases) {
  const suite = lookUp(espSuites, id);
  if (!suite) continue;
  Deno.test(
    `${name} and @noble/ciphers open each other's ${suite.name} in every dialect`,
    { ignore: !library },
    () => {
      const arena = new NativeArena(16_384);
      const makeCipher = nativeCiphers(library!, arena, ipsecMb);
      const at = arena.allocate(4096) + 64;
      for (const dialect of Object.values(dialects)) {
        const keys = {
          suite: id,
          encryption: random(suite.keyBytes + suite.saltBytes),
          authentication: random(suite.integrityKeyBytes),
        };
        const oracle = new EspTransform(keys, dialect);
        const { format } = profileOf(keys, dialect)!;
        const sa = { spi: 0xfedcba98, keys, dialect, format };
        const [sealer, opener] = [makeCipher(sa, "seal"), makeCipher(sa, "open")];
        const open = (packet: Uint8Array, high: number) => {
          arena.bytes.set(packet, at);
          return opener.open(at, packet.length, high);
        };

        for (const [length, sequence] of [[0, 1], [1, 2 ** 32 - 1], [14, 2 ** 32], [15, 2 ** 40 + 7], [1438, 9]]) {
          const payload = random(length);
          const high = Math.floor(sequence / 2 ** 32);
          const size = sealedLength(format, length);
          arena.bytes.fill(0xa5, at - 64, at + size + 64).set(payload, at + format.headerBytes);
          sealer.seal(at, length, 6, sequence);
          const sealed = arena.slice(at, size);
          assert.deepEqual(
            sealed,
            oracle.seal(sa.spi, sequence, { nextHeader: 6, payload }, sealed.slice(8, format.headerBytes)),
          );
          assert.deepEqual([arena.bytes[at - 1], arena.bytes[at + size]], [0xa5, 0xa5]);

          const packet = oracle.seal(sa.spi, sequence, { nextHeader: 17, payload });
          for (const byte of [0, 7, 8, size - format.icvBytes - 1, size - 1]) {
            assert.equal(open(packet.with(byte, packet[byte] ^ 1), high), BAD_ICV);
          }
          if (!dialect.icvWithoutHighSequence) assert.equal(open(packet, high + 1), BAD_ICV);
          assert.equal(open(packet.subarray(0, format.headerBytes + format.icvBytes + 1), high), BAD_LENGTH);
          assert.equal(open(packet, high), length << 8 | 17);
          assert.deepEqual(arena.slice(at + format.headerBytes, length), payload);
        }
        sealer.free();
        opener.free();
      }
    },
  );
}
