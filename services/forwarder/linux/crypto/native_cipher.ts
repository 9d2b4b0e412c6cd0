/** ESP in place in the arena: AES-GCM on ipsec-mb if that is given, and all else on libcrypto. */
import { espSuites } from "../../../../shared/registry/esp_suites.ts";
import { lookUp } from "../../../../shared/registry/registry.ts";
import { copyFormat } from "../../packet/esp_format.ts";
import type { MakeCipher } from "../../plane/environment.ts";
import type { NativeArena } from "../native_arena.ts";
import { allocateScratch, Scratch } from "./framed_cipher.ts";
import { type IpsecMb, IpsecMbCipher } from "./ipsec_mb.ts";
import type { Libcrypto } from "./libcrypto.ts";
import { libcryptoCiphers } from "./libcrypto_ciphers.ts";

/** An arena's address slots can point into one scratch room only. */
const scratchRooms = new WeakMap<NativeArena, number>();

/** Returns the function that makes ciphers, which throws if libcrypto lacks the suite. */
export function nativeCiphers(library: Libcrypto, arena: NativeArena, ipsecMb?: IpsecMb): MakeCipher {
  const scratch = scratchRooms.getOrInsertComputed(arena, allocateScratch);
  const onLibcrypto = libcryptoCiphers(library, arena, scratch);
  return ({ spi, keys, format, dialect }, direction) => {
    const suite = lookUp(espSuites, keys.suite)!;
    const coversHigh = !dialect.icvWithoutHighSequence;
    const layout = { arena, scratch, suite, spi: spi | 0, format: copyFormat(format), coversHigh };
    const made = ipsecMb && suite.cipher === "aes-gcm"
      ? new IpsecMbCipher(ipsecMb, layout, keys.encryption)
      : onLibcrypto(layout, keys, direction === "seal");
    arena.bytes.fill(0, scratch + Scratch.KEY, scratch + Scratch.RANDOM);
    return made;
  };
}
