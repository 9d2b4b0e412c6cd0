import ipaddr from "ipaddr.js";

/** An IPv4 or IPv6 address in its one canonical text form, so that equal addresses are equal strings. */
export type IpAddress = string & { readonly brand: "IpAddress" };

const MAPPED_PREFIX = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff];

/** Reads 4 or 16 bytes. An IPv4-mapped IPv6 address becomes the IPv4 address. */
export function ipFromBytes(bytes: Uint8Array): IpAddress {
  if (bytes.length === 4) return bytes.join(".") as IpAddress;
  if (MAPPED_PREFIX.every((byte, i) => bytes[i] === byte)) return ipFromBytes(bytes.subarray(12));
  return new ipaddr.IPv6([...bytes]).toRFC5952String() as IpAddress;
}

/** Accepts dotted-quad IPv4 and any spelling of IPv6 without a zone. */
export function parseIp(text: string): IpAddress | undefined {
  if (!text.includes(":")) return ipaddr.IPv4.isValidFourPartDecimal(text) ? text as IpAddress : undefined;
  if (text.includes("%") || !ipaddr.IPv6.isValid(text)) return undefined;
  return ipFromBytes(ipToBytes(text as IpAddress));
}

/** 4 bytes for IPv4, 16 for IPv6. */
export function ipToBytes(address: IpAddress): Uint8Array {
  return Uint8Array.from((ipFamily(address) === 4 ? ipaddr.IPv4 : ipaddr.IPv6).parse(address).toByteArray());
}

/** Always 16 bytes, with IPv4 in the IPv4-mapped form that HIP parameters use. */
export function ipToMappedBytes(address: IpAddress): Uint8Array {
  const bytes = ipToBytes(address);
  return bytes.length === 16 ? bytes : Uint8Array.from([...MAPPED_PREFIX, ...bytes]);
}

export function ipFamily(address: IpAddress): 4 | 6 {
  return address.includes(":") ? 6 : 4;
}
