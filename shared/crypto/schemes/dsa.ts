/** DSA identities and signatures (RFC 2536). The format ends at 1,024 bits, so every such key is weak. */
import { Buffer } from "node:buffer";
import { createPrivateKey, createPublicKey, generateKeyPairSync, sign, verify } from "node:crypto";
import { pow } from "@noble/curves/abstract/modular.js";
import { bitLen, bytesToNumberBE, numberToBytesBE } from "@noble/curves/utils.js";
import { concatBytes } from "@noble/hashes/utils.js";
import * as der from "../der.ts";
import { hiAlgorithms } from "../orchid.ts";
import { type PrivateKey, type PublicKey, UnusableKey } from "./scheme.ts";

export const DSA_OID = "2a8648ce380401";

const Q_BYTES = 20;
const MAX_T = 8;
const widthOf = (t: number): number => 64 + 8 * t;
const dsaEncoding = "ieee-p1363";

export interface DsaGroup {
  readonly p: bigint;
  readonly q: bigint;
  readonly g: bigint;
}

function algorithmIdentifier({ p, q, g }: DsaGroup): Uint8Array[] {
  return [der.oid(DSA_OID), der.sequence(...[p, q, g].map(der.integer))];
}

export function dsaPublicKey(bytes: Uint8Array): PublicKey {
  const t = bytes[0];
  const width = widthOf(t);
  if (!(t <= MAX_T) || bytes.length !== 1 + Q_BYTES + 3 * width) throw new UnusableKey("its DSA size is not valid");
  const q = bytesToNumberBE(bytes.subarray(1, 1 + Q_BYTES));
  const [p, g, y] = [0, 1, 2].map((i) => bytesToNumberBE(bytes.subarray(1 + Q_BYTES + i * width).subarray(0, width)));
  const inGroup = (value: bigint): boolean => value > 1n && value < p && pow(value, q, p) === 1n;
  if (bitLen(q) !== Q_BYTES * 8 || !inGroup(g) || !inGroup(y)) throw new UnusableKey("its DSA values are not valid");
  const spki = der.sequence(der.sequence(...algorithmIdentifier({ p, q, g })), der.bitString(der.integer(y)));
  const key = createPublicKey({ key: Buffer.from(spki), format: "der", type: "spki" });
  return {
    type: "dsa",
    weak: true,
    verify: ({ hash }, message, signature) =>
      signature.length === 1 + 2 * Q_BYTES && signature[0] === t &&
      verify(hash, message, { key, dsaEncoding }, signature.subarray(1)),
  };
}

export function dsaPrivateKey(group: DsaGroup, x: bigint): PrivateKey {
  const { p, q, g } = group;
  const t = Math.max(0, Math.ceil((bitLen(p) - 512) / 64));
  if (t > MAX_T || bitLen(q) !== Q_BYTES * 8) {
    throw new UnusableKey("HIP carries only DSA keys with a p of up to 1024 bits and a q of 160");
  }
  const pkcs8 = der.privateKeyInfo(algorithmIdentifier(group), der.integer(x));
  const key = createPrivateKey({ key: Buffer.from(pkcs8), format: "der", type: "pkcs8" });
  const wide = [p, g, pow(g, x, p)].map((value) => numberToBytesBE(value, widthOf(t)));
  return {
    algorithm: hiAlgorithms.dsa,
    hostIdentity: concatBytes(Uint8Array.of(t), numberToBytesBE(q, Q_BYTES), ...wide),
    pkcs8,
    sign: ({ hash }, message) => concatBytes(Uint8Array.of(t), sign(hash, message, { key, dsaEncoding })),
  };
}

/** Reads the key and the parameters of a PKCS #8 file. */
export function readDsaKey(key: Uint8Array, parameters: der.Element): PrivateKey {
  const [p, q, g] = der.elements(parameters.contents).map(der.numberOf);
  return dsaPrivateKey({ p, q, g }, der.numberOf(der.elements(key)[0]));
}

export function generateDsaKey(): PrivateKey {
  const { privateKey } = generateKeyPairSync("dsa", { modulusLength: 1024, divisorLength: Q_BYTES * 8 });
  const [, algorithm, key] = der.members(privateKey.export({ format: "der", type: "pkcs8" }));
  return readDsaKey(key.contents, der.elements(algorithm.contents)[1]);
}
