/** One ESP packet of each suite, by which the forwarder checks a library before it trusts it with traffic. */
import type { EspKeys } from "../../../../shared/esp/esp_transform.ts";
import { espSuites } from "../../../../shared/registry/esp_suites.ts";
import { lookUp } from "../../../../shared/registry/registry.ts";
import { profileOf } from "../../control/sa_specs.ts";
import type { Arena } from "../../memory/arena.ts";
import { sealedLength } from "../../packet/esp_format.ts";
import { BAD_ICV, type EspCipher, type MakeCipher } from "../../plane/environment.ts";

export function counting(from: number, length: number): Uint8Array {
  return Uint8Array.from({ length }, (_, i) => from + i);
}

const HIGH_SEQUENCE = 2;

export const knownInput = {
  spi: 0x1234abcd,
  sequence: HIGH_SEQUENCE * 2 ** 32 + 7,
  content: { nextHeader: 17, payload: counting(0xa0, 19) },
} as const;

export function knownKeys(suite: number): EspKeys {
  const { keyBytes, saltBytes, integrityKeyBytes } = lookUp(espSuites, suite)!;
  return { suite, encryption: counting(0, keyBytes + saltBytes), authentication: counting(0x40, integrityKeyBytes) };
}

/** What follows the IV, by suite. Computed from the inputs above with OpenSSL through Python's `cryptography` 48. */
const answers: Record<number, string> = {
  1: "9e3c311788a3dae7a3a6018da2c98cc65e613a4fac65107c7fdbb8018fdc917bef1cf7e1fb2c6239ced80914",
  2: "969991dbe9f94470cb90a9febd65dc5e32ecda0a6606240e88cb7334465b03fa6e9c11e4",
  5: "a0a1a2a3a4a5a6a7a8a9aaabacadaeafb0b1b20102030311b636edb531e4c92ae2fe8d57",
  7: "a0a1a2a3a4a5a6a7a8a9aaabacadaeafb0b1b20102030311c15ba12a79fe5a94fc891fcc269efbc5",
  8: "9e3c311788a3dae7a3a6018da2c98cc65e613a4fac65107c7fdbb8018fdc917ba9e06fe6642ff9a84261271eeeb835a6",
  9: "72d75c294159fac28a43f67c6e07ee4b5ca116271303b7f1f2d96c473c5cd3a12131241e6cbf6dd4f56438adce47ac27",
  10: "36fa075d9b48a47858f6030962b45c2ecdd75e0f715fe382dbf8497b07459b32",
  11: "36fa075d9b48a47858f6030962b45c2ecdd75e0f715fe382bb4333e97d2b4945618b7dedde473e6c",
  12: "154d104b05b10328c44fe90d1c32a665abca80fb361eec5d9da8eee6708fcb14",
  13: "154d104b05b10328c44fe90d1c32a665abca80fb361eec5d9da8eee6708fcb143b9e3a0c4f8c0181",
  14: "a0a1a2a3a4a5a6a7a8a9aaabacadaeafb0b1b20102030311124079d49b070616bf74b0fc",
  15: "a0a1a2a3a4a5a6a7a8a9aaabacadaeafb0b1b20102030311a5d5a75b258d8102b02a1c3f3164dd2e",
  65537: "aaadeb36fb34dea6163a3f76448342de56ada558c4d3da10e50aa6ec98c8e9b98bbefd53bb16a52d",
};

export function knownPacket(suite: number): Uint8Array {
  const iv = counting(0x80, lookUp(espSuites, suite)!.ivBytes);
  return Uint8Array.fromHex(`1234abcd00000007${iv.toHex()}${answers[suite]}`);
}

/** Wide code takes another way through a long packet than through the known one. */
const LONG_PAYLOADS = [130, 400, 700, 1438, 8960];

/** The room in the arena that the checks need. */
export const CHECK_BYTES = 9216;

/**
 * Opens the known packet, refuses a damaged copy, and then opens what it has sealed itself. (A sealed packet cannot be
 * compared with the known one, since the cipher chooses the IV.) "missing" says that the suite cannot even be keyed.
 */
export function checkSuite(
  suite: number,
  makeCipher: MakeCipher,
  arena: Arena,
  at: number,
): "right" | "wrong" | "missing" {
  const { spi, sequence, content: { nextHeader, payload } } = knownInput;
  const keys = knownKeys(suite);
  const { format } = profileOf(keys, {})!;
  const packet = knownPacket(suite);
  const ciphers: EspCipher[] = [];
  try {
    for (const direction of ["seal", "open"] as const) {
      ciphers.push(makeCipher({ spi, keys, dialect: {}, format }, direction));
    }
    const [sealer, opener] = ciphers;
    const open = (bytes: Uint8Array): number => {
      arena.bytes.set(bytes, at);
      return opener.open(at, bytes.length, HIGH_SEQUENCE);
    };
    const opensRight = (bytes: Uint8Array): boolean =>
      open(bytes) === (payload.length << 8 | nextHeader) &&
      payload.every((byte, i) => arena.bytes[at + format.headerBytes + i] === byte);
    const damaged = packet.with(format.headerBytes, packet[format.headerBytes] ^ 1);
    if (!opensRight(packet) || open(damaged) !== BAD_ICV) return "wrong";
    arena.bytes.set(payload, at + format.headerBytes);
    sealer.seal(at, payload.length, nextHeader, sequence);
    return opensRight(arena.slice(at, packet.length)) ? "right" : "wrong";
  } catch {
    return ciphers.length < 2 ? "missing" : "wrong";
  } finally {
    for (const cipher of ciphers) cipher.free();
  }
}

/** Whether each of two implementations opens the long packets that the other has sealed. */
export function agreeOnLongPackets(
  suite: number,
  one: MakeCipher,
  other: MakeCipher,
  arena: Arena,
  at: number,
): boolean {
  const { spi, sequence, content: { nextHeader } } = knownInput;
  const keys = knownKeys(suite);
  const { format } = profileOf(keys, {})!;
  const sa = { spi, keys, dialect: {}, format };
  return [[one, other], [other, one]].every(([makeSealer, makeOpener]) => {
    const [sealer, opener] = [makeSealer(sa, "seal"), makeOpener(sa, "open")];
    const agreed = LONG_PAYLOADS.every((length) => {
      const payload = crypto.getRandomValues(new Uint8Array(length));
      arena.bytes.set(payload, at + format.headerBytes);
      sealer.seal(at, length, nextHeader, sequence);
      return opener.open(at, sealedLength(format, length), HIGH_SEQUENCE) === (length << 8 | nextHeader) &&
        arena.slice(at + format.headerBytes, length).toHex() === payload.toHex();
    });
    sealer.free();
    opener.free();
    return agreed;
  });
}
