import type { IpAddress } from "../../../shared/net/ip.ts";
import type { Path } from "../../../shared/net/path.ts";

const MAX_ADDRESSES = 32;

/**
 * The bytes by which signaling may overdraw the peer's credit, so that a silent peer's addresses can still be checked.
 * ICE has to check many pairs of addresses before anything can come back (RFC 9028 §4.6).
 */
export const OVERDRAFT_BYTES = { plain: 1024, ice: 16_384 } as const;

/** The addresses from which the peer has returned a nonce. Signaling to any other is paid from its credit (RFC 8046 §5.6). */
export class VerifiedAddresses {
  #addresses: readonly IpAddress[];

  /** `exchangePath` is the path of the base exchange, whose puzzle served as the nonce. */
  constructor(exchangePath: Path, private readonly usesIce: boolean) {
    this.#addresses = [exchangePath.remote.address];
  }

  has(address: IpAddress): boolean {
    return this.#addresses.includes(address);
  }

  add({ remote: { address } }: Path): void {
    this.#addresses = [...this.#addresses.filter((other) => other !== address), address].slice(-MAX_ADDRESSES);
  }

  /** The `overdraft` for a packet on `path`, or nothing if it is free: verified, or one of the peer's `servers`. */
  overdraftFor(path: Path | undefined, servers: readonly Path[]): number | undefined {
    if (!path || this.has(path.remote.address)) return undefined;
    if (servers.some(({ remote }) => remote.address === path.remote.address)) return undefined;
    return this.usesIce ? OVERDRAFT_BYTES.ice : OVERDRAFT_BYTES.plain;
  }
}
