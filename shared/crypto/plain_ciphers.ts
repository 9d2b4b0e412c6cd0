/** The ciphers without integrity that ESP and the ENCRYPTED parameter share. Their input is whole blocks. */
import { createCipheriv, createDecipheriv } from "node:crypto";
import { cbc } from "@noble/ciphers/aes.js";
import { concatBytes } from "@noble/ciphers/utils.js";

type Crypt = (key: Uint8Array, iv: Uint8Array, data: Uint8Array) => Uint8Array;

export interface PlainCipher {
  readonly encrypt: Crypt;
  readonly decrypt: Crypt;
}

function tripleDes(create: typeof createCipheriv | typeof createDecipheriv): Crypt {
  return (key, iv, data) => {
    const cipher = create("des-ede3-cbc", key, iv);
    cipher.setAutoPadding(false);
    return concatBytes(cipher.update(data), cipher.final());
  };
}

export const plainCiphers: Readonly<Record<"null" | "aes-cbc" | "3des-cbc", PlainCipher>> = {
  "null": { encrypt: (_key, _iv, data) => data, decrypt: (_key, _iv, data) => data },
  "aes-cbc": {
    encrypt: (key, iv, data) => cbc(key, iv, { disablePadding: true }).encrypt(data),
    decrypt: (key, iv, data) => cbc(key, iv, { disablePadding: true }).decrypt(data),
  },
  "3des-cbc": { encrypt: tripleDes(createCipheriv), decrypt: tripleDes(createDecipheriv) },
};
