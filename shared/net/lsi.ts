import { type IpAddress, ipFamily, ipFromBytes, ipToBytes, parseIp } from "./ip.ts";

/** A Local Scope Identifier: the IPv4 address that stands for a HIT on this host alone (RFC 5338). */
export type Lsi = IpAddress;

export const DEFAULT_LSI_PREFIX = "198.19.0.0/16";

const SHORTEST_PREFIX = 8;
const LONGEST_PREFIX = 29;

const toNumber = (address: IpAddress): number => ipToBytes(address).reduce((sum, byte) => sum * 256 + byte, 0);
const fromNumber = (n: number): IpAddress => ipFromBytes(Uint8Array.of(n >> 24, n >> 16, n >> 8, n));

/** The addresses that LSIs are drawn from: those of a prefix, without its first and last. */
export class LsiPool {
  readonly network: IpAddress;
  readonly prefixLength: number;
  readonly size: number;
  readonly #base: number;

  /** `prefix` must be one that `problemOf` accepts. */
  constructor(prefix: string) {
    const [network, length] = prefix.split("/");
    this.network = network as IpAddress;
    this.prefixLength = Number(length);
    this.size = 2 ** (32 - this.prefixLength) - 2;
    this.#base = toNumber(this.network);
  }

  static problemOf(prefix: string): string | undefined {
    const [, network, length] = /^([\d.]+)\/(\d+)$/.exec(prefix) ?? [];
    if (!network || !parseIp(network) || Number(length) < SHORTEST_PREFIX || Number(length) > LONGEST_PREFIX) {
      return `is not an IPv4 prefix from /${SHORTEST_PREFIX} to /${LONGEST_PREFIX}, such as "${DEFAULT_LSI_PREFIX}"`;
    }
    const start = fromNumber(toNumber(network as IpAddress) & -1 << 32 - Number(length));
    if (start !== network) return `does not start at its network address; write "${start}/${length}"`;
    if (/^(0|127|22[4-9]|23\d|255)\./.test(network)) return "cannot be routed to a network device";
  }

  /** Is the address within the prefix? */
  contains(address: IpAddress): boolean {
    if (ipFamily(address) !== 4) return false;
    const offset = toNumber(address) - this.#base;
    return offset >= 0 && offset < this.size + 2;
  }

  /** The LSI with this index, which wraps around at `size`. */
  at(index: number): Lsi {
    return fromNumber(this.#base + 1 + index % this.size);
  }
}
