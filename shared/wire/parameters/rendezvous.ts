/** Registration (RFC 8003 §4) and rendezvous (RFC 8004 §4.2). */
import { type IpAddress, ipToMappedBytes } from "../../net/ip.ts";
import { concat, type Reader, u8 } from "../bytes.ts";
import { parameter } from "../tlv.ts";
import { opaque } from "./base.ts";
import { readAddress } from "./locator_set.ts";

/** Lifetimes are encoded as 2^((value - 64) / 8) seconds, and 0 cancels. */
export interface RegInfo {
  readonly minLifetime: number;
  readonly maxLifetime: number;
  readonly types: readonly number[];
}

export interface RegTypes {
  readonly lifetime: number;
  readonly types: readonly number[];
}

export const REG_INFO = parameter<RegInfo>(930, "REG_INFO", {
  read: (r) => ({ minLifetime: r.u8(), maxLifetime: r.u8(), types: [...r.rest()] }),
  write: ({ minLifetime, maxLifetime, types }) => u8(minLifetime, maxLifetime, ...types),
});

const regTypes = {
  read: (r: Reader): RegTypes => ({ lifetime: r.u8(), types: [...r.rest()] }),
  write: ({ lifetime, types }: RegTypes): Uint8Array => u8(lifetime, ...types),
};
export const REG_REQUEST = parameter(932, "REG_REQUEST", regTypes);
export const REG_RESPONSE = parameter(934, "REG_RESPONSE", regTypes);

export const REG_FAILED = parameter<{ failure: number; types: readonly number[] }>(936, "REG_FAILED", {
  read: (r) => ({ failure: r.u8(), types: [...r.rest()] }),
  write: ({ failure, types }) => u8(failure, ...types),
});

export const FROM = parameter<IpAddress>(65498, "FROM", { read: readAddress, write: ipToMappedBytes });
export const RVS_HMAC = parameter(65500, "RVS_HMAC", opaque);

export const VIA_RVS = parameter<readonly IpAddress[]>(65502, "VIA_RVS", {
  read: (r) => r.list(() => readAddress(r)),
  write: (addresses) => concat(...addresses.map(ipToMappedBytes)),
});
