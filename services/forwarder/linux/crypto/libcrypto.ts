/** The part of OpenSSL's libcrypto (1.1 and 3) that ESP needs. */

const cipherGetter = { parameters: [], result: "usize" } as const;

// Every pointer is a `usize`: in a call that also takes a pointer object, V8 boxes each BigInt on the heap.
const symbols = {
  OpenSSL_version: { parameters: ["i32"], result: "pointer" },
  EVP_aes_128_gcm: cipherGetter,
  EVP_aes_128_ccm: cipherGetter,
  EVP_aes_128_cbc: cipherGetter,
  EVP_aes_256_cbc: cipherGetter,
  EVP_des_ede3_cbc: { ...cipherGetter, optional: true },
  EVP_sha1: cipherGetter,
  EVP_sha256: cipherGetter,
  EVP_CIPHER_meth_dup: { parameters: ["usize"], result: "usize", optional: true },
  EVP_CIPHER_CTX_new: { parameters: [], result: "usize" },
  EVP_CIPHER_CTX_free: { parameters: ["usize"], result: "void" },
  EVP_CIPHER_CTX_ctrl: { parameters: ["usize", "i32", "i32", "usize"], result: "i32" },
  EVP_CipherInit_ex: { parameters: ["usize", "usize", "usize", "usize", "usize", "i32"], result: "i32" },
  EVP_Cipher: { parameters: ["usize", "usize", "usize", "u32"], result: "i32" },
  EVP_CipherUpdate: { parameters: ["usize", "usize", "usize", "usize", "i32"], result: "i32" },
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
  for (const name of ["libcrypto.so.3", "libcrypto.so.1.1"]) {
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
