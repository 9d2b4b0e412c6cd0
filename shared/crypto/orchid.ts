import { bytesToNumberBE, numberToBytesBE } from "@noble/curves/utils.js";
import { concatBytes, hexToBytes } from "@noble/hashes/utils.js";
import { type HipVersion, type Hit, hitFromBytes } from "../net/hit.ts";
import { hashes, type HashName, hitSuites } from "./hashes.ts";

/** The Algorithm field of HOST_ID (RFC 7401 §5.2.9). */
export const hiAlgorithms = { dsa: 3, rsa: 5, ecdsa: 7, ecdsaLow: 9 } as const;

const suiteOfAlgorithm: Readonly<Record<number, number | undefined>> = {
  [hiAlgorithms.dsa]: 1,
  [hiAlgorithms.rsa]: 1,
  [hiAlgorithms.ecdsa]: 2,
  [hiAlgorithms.ecdsaLow]: 3,
};

const CONTEXT_ID = hexToBytes("f0eff02fbff43d0fe7930c3c6e6174ea");

function orchid(prefix: bigint, hash: HashName, bits: bigint, input: Uint8Array): Hit {
  const digest = hashes[hash](concatBytes(CONTEXT_ID, input));
  const middle = BigInt.asUintN(Number(bits), bytesToNumberBE(digest) >> (BigInt(digest.length * 8) - bits) / 2n);
  return hitFromBytes(numberToBytesBE(prefix << bits | middle, 16));
}

/**
 * The HIT of a Host Identity field (RFC 7343 §2; RFC 4843 §2 for HIPv1), or undefined if the version does not have
 * the algorithm.
 */
export function hitOf(version: HipVersion, algorithm: number, hostIdentity: Uint8Array): Hit | undefined {
  const suite = suiteOfAlgorithm[algorithm] ?? 0;
  if (version === 1) return suite === 1 ? orchid(0x2001001n, "sha1", 100n, hostIdentity) : undefined;
  const hash = hitSuites[suite]?.hash;
  return hash && orchid(0x20010020n | BigInt(suite), hash, 96n, hostIdentity);
}
