import { espSuites } from "../../../../shared/registry/esp_suites.ts";
import { describe, lookUp } from "../../../../shared/registry/registry.ts";
import type { Log } from "../../../../shared/runtime/context.ts";
import { FRAME_BYTES } from "../../memory/arena.ts";
import { openLibcrypto, versionOf } from "./libcrypto.ts";
import { NativeArena } from "../native_arena.ts";
import { nativeCiphers } from "./native_cipher.ts";

export interface CipherChoice {
  readonly library: string;
  /** The suites that run on @noble/ciphers. */
  readonly portable: readonly number[];
}

/** Finds out which suites the system's libcrypto offers, and announces the rest. */
export function chooseCiphers(log: Log): CipherChoice {
  const suites = Object.keys(espSuites).map(Number).filter((id) => lookUp(espSuites, id));
  const library = openLibcrypto();
  if (!library) {
    log.warn("libcrypto is missing, so ESP runs on @noble/ciphers, many times slower; install libssl3");
    return { library: "@noble/ciphers", portable: suites };
  }
  const makeCipher = nativeCiphers(library, new NativeArena(FRAME_BYTES));
  const portable = suites.filter((suite) => {
    const { keyBytes, saltBytes, integrityKeyBytes } = lookUp(espSuites, suite)!;
    const encryption = Uint8Array.from({ length: keyBytes + saltBytes }, (_, i) => 2 * i);
    const keys = { suite, encryption, authentication: new Uint8Array(integrityKeyBytes) };
    try {
      makeCipher({ spi: 1, keys, dialect: {}, format: { headerBytes: 0, blockBytes: 0, icvBytes: 0 } }, "seal").free();
      return false;
    } catch {
      return true;
    }
  });
  if (portable.length > 0) {
    log.info("libcrypto lacks some ESP suites, which run on @noble/ciphers", { suites: describe(espSuites, portable) });
  }
  return { library: versionOf(library), portable };
}
