import assert from "node:assert/strict";
import { type Libcrypto, openLibcrypto } from "../../services/forwarder/linux/crypto/libcrypto.ts";
import type { NativeArena } from "../../services/forwarder/linux/native_arena.ts";
import { nativeCiphers } from "../../services/forwarder/linux/crypto/native_cipher.ts";
import { sealedLength } from "../../services/forwarder/packet/esp_format.ts";
import type { MakeCipher } from "../../services/forwarder/plane/environment.ts";
import { portableCiphers } from "../../services/forwarder/plane/portable_cipher.ts";

const library = openLibcrypto();

/** For each function that takes packet memory: the positions of a pointer and of its length. */
const buffers = {
  EVP_Cipher: [[1, 3], [2, 3]],
  EVP_CIPHER_CTX_ctrl: [[3, 2]],
  HMAC_Update: [[1, 2]],
  CMAC_Update: [[1, 2]],
} as const;

/**
 * The forwarder's ciphers, failing before any call that would let libcrypto touch memory outside the packet in hand and
 * the ciphers' scratch room. Without libcrypto, the portable ones. Call it before anything else takes from the arena.
 */
export function checkedCiphers(arena: NativeArena): MakeCipher {
  if (!library) return portableCiphers(arena);
  const base = Deno.UnsafePointer.value(arena.pointer(0));
  let [start, end] = [0, 0];
  const checked: Record<string, unknown> = { ...library };
  for (const [name, pairs] of Object.entries(buffers)) {
    const real = checked[name] as (...args: unknown[]) => number;
    checked[name] = (...args: unknown[]) => {
      for (const [pointer, size] of pairs) {
        if (args[pointer] === 0n) continue;
        const [at, length] = [Number(args[pointer] as bigint - base), args[size] as number];
        const inside = at >= start && at + length <= end || at >= 0 && at + length <= scratchEnd;
        if (!inside || length < 0) assert.fail(`${name} on ${length} bytes at ${at}, outside ${start} to ${end}`);
      }
      return real(...args);
    };
  }
  const make = nativeCiphers(checked as Libcrypto, arena);
  const scratchEnd = arena.allocate(0);
  const confine = (at: number, length: number) => {
    [start, end] = [at, at + length];
    if (at < 0 || end > arena.bytes.length) assert.fail(`a packet from ${at} to ${end} is outside the arena`);
  };
  return (sa, direction) => {
    const cipher = make(sa, direction);
    return {
      seal(at, length, nextHeader, sequence) {
        confine(at, sealedLength(sa.format, length));
        cipher.seal(at, length, nextHeader, sequence);
      },
      open(at, length, high) {
        confine(at, length);
        return cipher.open(at, length, high);
      },
      free: () => cipher.free(),
    };
  };
}
