/** The part of OpenSSL's libcrypto (1.1.1 to 4) that ESP needs. */

import { LIBCRYPTO_NAMES } from "../../../../shared/esp/libcrypto_names.ts";

const OPENSSL_INIT_LOAD_CONFIG = 0x40n;

const cipherGetter = { parameters: [], result: "usize" } as const;

// Every pointer is a `usize`: in a call that also takes a pointer object, V8 boxes each BigInt on the heap.
const symbols = {
  OpenSSL_version: { parameters: ["i32"], result: "pointer" },
  OPENSSL_init_crypto: { parameters: ["u64", "usize"], result: "i32" },
  FIPS_mode: { parameters: [], result: "i32", optional: true },
  EVP_default_properties_is_fips_enabled: { parameters: ["usize"], result: "i32", optional: true },
  OSSL_PROVIDER_available: { parameters: ["usize", "buffer"], result: "i32", optional: true },
  EVP_aes_128_gcm: cipherGetter,
  EVP_aes_128_ccm: cipherGetter,
  EVP_aes_128_cbc: cipherGetter,
  EVP_aes_256_cbc: cipherGetter,
  EVP_des_ede3_cbc: { ...cipherGetter, optional: true },
  EVP_chacha20_poly1305: { ...cipherGetter, optional: true },
  EVP_sha1: cipherGetter,
  EVP_sha256: cipherGetter,
  EVP_CIPHER_meth_dup: { parameters: ["usize"], result: "usize", optional: true },
  EVP_CIPHER_CTX_new: { parameters: [], result: "usize" },
  EVP_CIPHER_CTX_free: { parameters: ["usize"], result: "void" },
  EVP_CIPHER_CTX_ctrl: { parameters: ["usize", "i32", "i32", "usize"], result: "i32" },
  EVP_CipherInit_ex: { parameters: ["usize", "usize", "usize", "usize", "usize", "i32"], result: "i32" },
  EVP_Cipher: { parameters: ["usize", "usize", "usize", "u32"], result: "i32" },
  EVP_CipherUpdate: { parameters: ["usize", "usize", "usize", "usize", "i32"], result: "i32" },
  EVP_CipherFinal_ex: { parameters: ["usize", "usize", "usize"], result: "i32" },
  HMAC_CTX_new: { parameters: [], result: "usize" },
  HMAC_CTX_free: { parameters: ["usize"], result: "void" },
  HMAC_Init_ex: { parameters: ["usize", "usize", "i32", "usize", "usize"], result: "i32" },
  HMAC_Update: { parameters: ["usize", "usize", "u32"], result: "i32" },
  HMAC_Final: { parameters: ["usize", "usize", "usize"], result: "i32" },
  CMAC_CTX_new: { parameters: [], result: "usize" },
  CMAC_CTX_free: { parameters: ["usize"], result: "void" },
  CMAC_Init: { parameters: ["usize", "usize", "u32", "usize", "usize"], result: "i32" },
  CMAC_Update: { parameters: ["usize", "usize", "u32"], result: "i32" },
  CMAC_Final: { parameters: ["usize", "usize", "usize"], result: "i32" },
  ERR_clear_error: { parameters: [], result: "void" },
} as const satisfies Deno.ForeignLibraryInterface;

export type Libcrypto = Deno.DynamicLibrary<typeof symbols>["symbols"];

export function openLibcrypto(): Libcrypto | undefined {
  for (const name of LIBCRYPTO_NAMES) {
    try {
      return Deno.dlopen(name, symbols).symbols;
    } catch {
      // It is absent, or lacks a function.
    }
  }
  return undefined;
}

export function versionOf(library: Libcrypto): string {
  return Deno.UnsafePointerView.getCString(library.OpenSSL_version(0)!);
}

const OPENSSL_CPU_INFO = 9;

/** The processor's features that libcrypto uses, in its own words. Version 1.1.1 does not tell. */
export function cpuInfoOf(library: Libcrypto): string {
  return Deno.UnsafePointerView.getCString(library.OpenSSL_version(OPENSSL_CPU_INFO)!);
}

/** Whether the host's OpenSSL configuration asks for FIPS algorithms, or has loaded the FIPS provider. */
export function isInFipsMode(library: Libcrypto): boolean {
  library.OPENSSL_init_crypto(OPENSSL_INIT_LOAD_CONFIG, 0n);
  return Boolean(
    library.FIPS_mode?.() || library.EVP_default_properties_is_fips_enabled?.(0n) ||
      library.OSSL_PROVIDER_available?.(0n, new TextEncoder().encode("fips\0")),
  );
}
