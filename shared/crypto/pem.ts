import { Buffer } from "node:buffer";
import { bytesToHex } from "@noble/hashes/utils.js";
import * as der from "./der.ts";
import { HostKey } from "./identity.ts";
import { adviceOnOpenSsh } from "./openssh_key.ts";
import { DSA_OID, dsaPrivateKey, readDsaKey } from "./schemes/dsa.ts";
import { EC_OID, readEcdsaKey } from "./schemes/ecdsa.ts";
import { readRsaKey, RSA_OID, RSA_PSS_OID } from "./schemes/rsa.ts";
import { type PrivateKey, UnusableKey } from "./schemes/scheme.ts";

const byAlgorithm: Record<string, ((key: Uint8Array, parameters: der.Element) => PrivateKey) | undefined> = {
  [EC_OID]: readEcdsaKey,
  [RSA_OID]: readRsaKey,
  [RSA_PSS_OID]: readRsaKey,
  [DSA_OID]: readDsaKey,
};

const byLabel: Record<string, ((bytes: Uint8Array) => PrivateKey) | undefined> = {
  "PRIVATE KEY": (bytes) => {
    const [, algorithm, key] = der.members(bytes);
    const [oid, parameters] = der.elements(algorithm.contents);
    const read = byAlgorithm[bytesToHex(oid.contents)];
    if (!read) throw new UnusableKey("its algorithm is not one that HIP defines (ECDSA, RSA or DSA)");
    return read(key.contents, parameters);
  },
  "RSA PRIVATE KEY": readRsaKey,
  "EC PRIVATE KEY": readEcdsaKey,
  "DSA PRIVATE KEY": (bytes) => {
    const [, p, q, g, , x] = der.members(bytes).map(der.numberOf);
    return dsaPrivateKey({ p, q, g }, x);
  },
};

/** Reads PKCS #8, PKCS #1, SEC 1 and OpenSSL's DSA form, among any other text. Throws `UnusableKey`. */
export function parseKeyPem(text: string): HostKey {
  const advice = adviceOnOpenSsh(text);
  if (advice) throw new UnusableKey(advice);
  const [, label, body] = /-----BEGIN ((?:[A-Z]+ )?PRIVATE KEY)-----([^]*?)-----END \1-----/.exec(text) ?? [];
  if (!label) {
    throw new UnusableKey(
      text.includes("PRIVATE KEY") ? "it is damaged: it is cut short" : "it has no PEM private key",
    );
  }
  if (label.startsWith("ENCRYPTED") || body.includes("ENCRYPTED")) {
    throw new UnusableKey("it has a passphrase; write it without one with: openssl pkey -in FILE");
  }
  const read = byLabel[label];
  if (!read) throw new UnusableKey(`it is in ${label} form; convert it to PKCS#8`);
  try {
    const key = new HostKey(read(new Uint8Array(Buffer.from(body, "base64"))));
    const { sign, verify, bytes } = key.identity(2);
    if (!verify(bytes, sign(bytes))) throw new Error("its signatures do not verify");
    return key;
  } catch (cause) {
    throw cause instanceof UnusableKey ? cause : new UnusableKey("it is damaged: its contents are no key", { cause });
  }
}

/** PKCS #8. */
export function formatKeyPem(key: HostKey): string {
  const lines = Buffer.from(key.pkcs8()).toString("base64").replace(/.{1,64}/g, "$&\n");
  return `-----BEGIN PRIVATE KEY-----\n${lines}-----END PRIVATE KEY-----\n`;
}
