import { CHACHA20_POLY1305, type ChachaSpeed, espSuites } from "../../../../shared/registry/esp_suites.ts";
import { describe, lookUp } from "../../../../shared/registry/registry.ts";
import type { Log } from "../../../../shared/runtime/context.ts";
import { FRAME_BYTES } from "../../memory/arena.ts";
import { hasAesInstructions } from "./processor.ts";
import { type IpsecMb, ipsecMbVersion, openIpsecMb } from "./ipsec_mb.ts";
import { agreeOnLongPackets, CHECK_BYTES, checkSuite } from "./known_answers.ts";
import { cpuInfoOf, isInFipsMode, type Libcrypto, openLibcrypto, versionOf } from "./libcrypto.ts";
import { NativeArena } from "../native_arena.ts";
import { nativeCiphers } from "./native_cipher.ts";

export interface CipherChoice {
  /** What `hipnet status` says that ESP is encrypted by. */
  readonly library: string;
  /** The suites that run on @noble/ciphers. */
  readonly portable: readonly number[];
  /** AES-GCM runs on ipsec-mb. */
  readonly usesIpsecMb?: boolean;
  readonly chachaSpeed: ChachaSpeed;
}

const PORTABLE_LIBRARY = "@noble/ciphers";

/** Finds the suites that libcrypto computes rightly and announces the rest. Then tries ipsec-mb for AES-GCM. */
export function chooseCiphers(
  log: Log,
  library: Libcrypto | undefined = openLibcrypto(),
  findIpsecMb: () => IpsecMb | undefined = openIpsecMb,
): CipherChoice {
  const suites = Object.keys(espSuites).map(Number).filter((id) => lookUp(espSuites, id));
  if (!library) {
    log.warn("libcrypto is missing, so ESP runs on @noble/ciphers, many times slower; install libssl3");
    return { library: PORTABLE_LIBRARY, portable: suites, chachaSpeed: "fastest" };
  }
  const arena = new NativeArena(FRAME_BYTES);
  const makeCipher = nativeCiphers(library, arena);
  const at = arena.allocate(CHECK_BYTES);
  const { missing = [], wrong = [] } = Object.groupBy(suites, (suite) => checkSuite(suite, makeCipher, arena, at));
  library.ERR_clear_error();
  const portable = [...missing, ...wrong];
  const version = versionOf(library);
  const fips = isInFipsMode(library);
  const fields = (ids: number[]): Record<string, string> => ({ library: version, suites: describe(espSuites, ids) });

  if (wrong.length > 0) {
    log.warn(
      "libcrypto fails the known-answer check of some ESP suites, which run on @noble/ciphers, many times slower",
      fields(wrong),
    );
  }
  if (fips) log.warn("libcrypto is in FIPS mode, but the key exchange and signatures do not use it");
  if (fips && portable.length > 0) {
    log.warn(
      "some ESP suites would run on @noble/ciphers, outside the FIPS module; keep them out of crypto.esp_suites",
      fields(portable),
    );
  } else if (missing.length > 0) {
    log.info("libcrypto lacks some ESP suites, which run on @noble/ciphers", fields(missing));
  }
  if (portable.length === suites.length) return { library: PORTABLE_LIBRARY, portable, chachaSpeed: "fastest" };
  const hasAes = hasAesInstructions(cpuInfoOf(library));
  const chachaSpeed = portable.includes(CHACHA20_POLY1305) ? "slow" : hasAes ? "usable" : "fastest";
  if (chachaSpeed === "fastest") log.info("this host lacks AES instructions, so it prefers ChaCha20-Poly1305");
  if (fips) return { library: `${version}, FIPS mode`, portable, chachaSpeed };

  const gcmSuites = suites.filter((id) => lookUp(espSuites, id)!.cipher === "aes-gcm");
  const ipsecMb = hasAes && !gcmSuites.some((id) => portable.includes(id)) && findIpsecMb();
  if (!ipsecMb) return { library: version, portable, chachaSpeed };
  const makeFaster = nativeCiphers(library, arena, ipsecMb);
  const usesIpsecMb = gcmSuites.every((id) =>
    checkSuite(id, makeFaster, arena, at) === "right" && agreeOnLongPackets(id, makeFaster, makeCipher, arena, at)
  );
  const faster = ipsecMbVersion(ipsecMb);
  if (!usesIpsecMb) {
    log.warn("ipsec-mb fails the known-answer check, so AES-GCM stays on libcrypto", { library: faster });
  }
  return {
    library: usesIpsecMb ? `${version}, with ${faster} for AES-GCM` : version,
    portable,
    usesIpsecMb,
    chachaSpeed,
  };
}
