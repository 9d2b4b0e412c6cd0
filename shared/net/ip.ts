/** An IPv4 or IPv6 address in its one canonical text form, so that equal addresses are equal strings. */
export type IpAddress = string & { readonly brand: "IpAddress" };

const MAPPED_PREFIX = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff];

const IPV4 = /^(?:(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)(?:\.(?!$)|$)){4}$/;
/** Canonical at a glance: eight groups without leading zeros, and no run of zero groups. Nearly every HIT is. */
const FULL_IPV6 = /^(?:(?:[1-9a-f][0-9a-f]{0,3}|0(?!:0))(?::(?!$)|$)){8}$/;

/** The URL standard writes an IPv6 address as RFC 5952 §4 does. */
function canonicalIpv6(text: string): string | undefined {
  if (FULL_IPV6.test(text)) return text;
  return /^[0-9a-f:.]+$/i.test(text) ? URL.parse(`http://[${text}]`)?.hostname.slice(1, -1) : undefined;
}

/** Reads 4 or 16 bytes. An IPv4-mapped IPv6 address becomes the IPv4 address. */
export function ipFromBytes(bytes: Uint8Array): IpAddress {
  if (bytes.length === 4) return bytes.join(".") as IpAddress;
  if (MAPPED_PREFIX.every((byte, i) => bytes[i] === byte)) return ipFromBytes(bytes.subarray(12));
  const groups: string[] = [];
  for (let at = 0; at < bytes.length; at += 2) groups.push((bytes[at] << 8 | bytes[at + 1]).toString(16));
  const address = canonicalIpv6(groups.join(":"));
  if (!address) throw new RangeError(`an IP address has 4 or 16 bytes, not ${bytes.length}`);
  return address as IpAddress;
}

/** Accepts dotted-quad IPv4 and any spelling of IPv6 without a zone. */
export function parseIp(text: string): IpAddress | undefined {
  if (!text.includes(":")) return IPV4.test(text) ? text as IpAddress : undefined;
  const address = canonicalIpv6(text) as IpAddress | undefined;
  return address?.startsWith("::ffff:") ? ipFromBytes(ipToBytes(address)) : address;
}

/** 4 bytes for IPv4, 16 for IPv6. */
export function ipToBytes(address: IpAddress): Uint8Array {
  if (ipFamily(address) === 4) return new Uint8Array(address.split(".").map(Number));
  const bytes = new Uint8Array(16);
  const groups = address.split(":");
  for (let i = 0, at = 0; i < groups.length; i++, at += 2) {
    // What follows "::" ends with the address.
    if (groups[i] === "") at = 2 * (8 - groups.length + i);
    else {
      const group = parseInt(groups[i], 16);
      bytes[at] = group >> 8;
      bytes[at + 1] = group;
    }
  }
  return bytes;
}

/** Always 16 bytes, with IPv4 in the IPv4-mapped form that HIP parameters use. */
export function ipToMappedBytes(address: IpAddress): Uint8Array {
  const bytes = ipToBytes(address);
  return bytes.length === 16 ? bytes : Uint8Array.from([...MAPPED_PREFIX, ...bytes]);
}

export function ipFamily(address: IpAddress): 4 | 6 {
  return address.includes(":") ? 6 : 4;
}
