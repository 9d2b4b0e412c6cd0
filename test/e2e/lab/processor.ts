import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { processorFlags } from "../../../services/forwarder/linux/crypto/processor.ts";

/** An environment in which libcrypto does without the instructions for AES and for carry-less multiplication. */
export const WITHOUT_AES = { OPENSSL_ia32cap: "~0x200000200000000:~0x0", OPENSSL_armcap: "1" };

/** The directory into which `./dev` has unpacked a major version of ipsec-mb, if this processor can run it. */
export function ipsecMbDirectory(version: 1 | 2): string | undefined {
  const path = fileURLToPath(
    new URL(`../../../.cache/tools/ipsec-mb-${version}/usr/lib/x86_64-linux-gnu`, import.meta.url),
  );
  return existsSync(path) && processorFlags()?.includes("avx2") ? path : undefined;
}
