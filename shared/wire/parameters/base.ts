/** The parameters of RFC 7401 §5.2 and RFC 7402 §5.1, and those in which RFC 5201 differs. */
import { concat, type Reader, u16, u32, u8 } from "../bytes.ts";
import { parameter } from "../tlv.ts";

export const opaque = { read: (r: Reader): Uint8Array => r.rest(), write: (bytes: Uint8Array): Uint8Array => bytes };
export const uint32 = { read: (r: Reader): number => r.u32(), write: (value: number): Uint8Array => u32(value) };

const list8 = {
  read: (r: Reader): number[] => [...r.rest()],
  write: (ids: readonly number[]): Uint8Array => u8(...ids),
};
const list16 = {
  read: (r: Reader): number[] => r.list(() => r.u16()),
  write: (ids: readonly number[]): Uint8Array => u16(...ids),
};

/** Lists of ciphers and modes count up to their sixth entry. */
export const MAX_CHOICES = 6;

const choices = { ...list16, read: (r: Reader): number[] => list16.read(r).slice(0, MAX_CHOICES) };

export interface EspInfo {
  readonly keymatIndex: number;
  readonly oldSpi: number;
  readonly newSpi: number;
}

export const ESP_INFO = parameter<EspInfo>(65, "ESP_INFO", {
  read: (r) => ({ keymatIndex: r.skip(2).u16(), oldSpi: r.u32(), newSpi: r.u32() }),
  write: ({ keymatIndex, oldSpi, newSpi }) => u32(keymatIndex, oldSpi, newSpi),
});

const counter = {
  read: (r: Reader): bigint => BigInt(r.skip(4).u32()) << 32n | BigInt(r.u32()),
  write: (value: bigint): Uint8Array => u32(0, Number(value >> 32n), Number(value & 0xffff_ffffn)),
};
export const R1_COUNTER_V1 = parameter(128, "R1_COUNTER", counter);
export const R1_COUNTER = parameter(129, "R1_COUNTER", counter);

export interface Puzzle {
  /** #K. */
  readonly difficulty: number;
  /** 2^(lifetime - 32) seconds. */
  readonly lifetime: number;
  readonly opaque: number;
  readonly i: Uint8Array;
}

/** Where Opaque and #I start in the contents of PUZZLE and SOLUTION. */
export const puzzleOffsets = { opaque: 2, i: 4 };

export const PUZZLE = parameter<Puzzle>(257, "PUZZLE", {
  read: (r) => ({ difficulty: r.u8(), lifetime: r.u8(), opaque: r.u16(), i: r.rest() }),
  write: ({ difficulty, lifetime, opaque, i }) => concat(u8(difficulty, lifetime), u16(opaque), i),
});

export interface Solution extends Omit<Puzzle, "lifetime"> {
  readonly j: Uint8Array;
}

export const SOLUTION = parameter<Solution>(321, "SOLUTION", {
  read: (r) => ({ difficulty: r.u8(), opaque: r.skip(1).u16(), i: r.take(r.remaining >>> 1), j: r.rest() }),
  write: ({ difficulty, opaque, i, j }) => concat(u8(difficulty, 0), u16(opaque), i, j),
});

export const SEQ = parameter(385, "SEQ", uint32);

export const ACK = parameter<readonly number[]>(449, "ACK", {
  read: (r) => r.list(() => r.u32()),
  write: (ids) => u32(...ids),
});

export const DH_GROUP_LIST = parameter<readonly number[]>(511, "DH_GROUP_LIST", list8);

export interface DhValue {
  readonly group: number;
  readonly value: Uint8Array;
}

/** Never empty. Only a HIPv1 R1 has a second value. */
export const DIFFIE_HELLMAN = parameter<readonly DhValue[]>(513, "DIFFIE_HELLMAN", {
  read(r): DhValue[] {
    const one = (): DhValue => ({ group: r.u8(), value: r.take(r.u16()) });
    const first = one();
    return r.remaining >= 8 ? [first, one()] : [first];
  },
  write: (values) => concat(...values.flatMap(({ group, value }) => [u8(group), u16(value.length), value])),
});

export const HIP_TRANSFORM = parameter<readonly number[]>(577, "HIP_TRANSFORM", choices);
export const HIP_CIPHER = parameter<readonly number[]>(579, "HIP_CIPHER", choices);

/** The IV and the encrypted data. */
export const ENCRYPTED = parameter<Uint8Array>(641, "ENCRYPTED", {
  read: (r) => r.skip(4).rest(),
  write: (data) => concat(u32(0), data),
});

export interface HostId {
  readonly algorithm: number;
  /** The Host Identity field, which is what the HIT is the hash of. */
  readonly bytes: Uint8Array;
}

const DI_LENGTH_MASK = 0x0fff;

export const HOST_ID = parameter<HostId>(705, "HOST_ID", {
  read(r): HostId {
    const [length, domainLength] = [r.u16(), r.u16() & DI_LENGTH_MASK];
    const hostId = { algorithm: r.u16(), bytes: r.take(length) };
    r.skip(domainLength);
    return hostId;
  },
  write: ({ algorithm, bytes }) => concat(u16(bytes.length, 0, algorithm), bytes),
});

/** HIPv1 puts the flags and protocol of a DNS KEY record before the algorithm, and counts all three in HI Length. */
const KEY_RECORD_HEADER = u8(0x02, 0x02, 0xff);

export const HOST_ID_V1 = parameter<HostId>(705, "HOST_ID", {
  read(r): HostId {
    const [length, domainLength] = [r.u16(), r.u16() & DI_LENGTH_MASK];
    const hostId = { algorithm: r.skip(KEY_RECORD_HEADER.length).u8(), bytes: r.take(length - 4) };
    r.skip(domainLength);
    return hostId;
  },
  write: ({ algorithm, bytes }) => concat(u16(bytes.length + 4, 0), KEY_RECORD_HEADER, u8(algorithm), bytes),
});

/** The four-bit IDs. An entry whose low bits are set belongs to some later document, and is left out. */
export const HIT_SUITE_LIST = parameter<readonly number[]>(715, "HIT_SUITE_LIST", {
  read: (r) => list8.read(r).filter((id) => (id & 0x0f) === 0).map((id) => id >>> 4),
  write: (ids) => u8(...ids.map((id) => id << 4)),
});

export interface Notification {
  readonly type: number;
  readonly data: Uint8Array;
}

export const NOTIFICATION = parameter<Notification>(832, "NOTIFICATION", {
  read: (r) => ({ type: r.skip(2).u16(), data: r.rest() }),
  write: ({ type, data }) => concat(u16(0, type), data),
});

export const ECHO_REQUEST_SIGNED = parameter(897, "ECHO_REQUEST_SIGNED", opaque);
export const ECHO_RESPONSE_SIGNED = parameter(961, "ECHO_RESPONSE_SIGNED", opaque);
export const TRANSPORT_FORMAT_LIST = parameter<readonly number[]>(2049, "TRANSPORT_FORMAT_LIST", list16);

export const ESP_TRANSFORM = parameter<readonly number[]>(4095, "ESP_TRANSFORM", {
  read: (r) => list16.read(r.skip(2)),
  write: (ids) => u16(0, ...ids),
});

export const HIP_MAC = parameter(61505, "HIP_MAC", opaque);
export const HIP_MAC_2 = parameter(61569, "HIP_MAC_2", opaque);

/** The algorithm, whose width depends on the version, and the signature. */
export const HIP_SIGNATURE_2 = parameter(61633, "HIP_SIGNATURE_2", opaque);
export const HIP_SIGNATURE = parameter(61697, "HIP_SIGNATURE", opaque);

export const ECHO_RESPONSE_UNSIGNED = parameter(63425, "ECHO_RESPONSE_UNSIGNED", opaque);
export const ECHO_REQUEST_UNSIGNED = parameter(63661, "ECHO_REQUEST_UNSIGNED", opaque);
