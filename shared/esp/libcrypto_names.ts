/** The libraries that can encrypt ESP, the first choice first. Version 4 lacks the quickest way to AES-GCM. */
export const LIBCRYPTO_NAMES = ["libcrypto.so.3", "libcrypto.so.4", "libcrypto.so.1.1"] as const;
