import { OVERDRAFT_BYTES } from "../session/verified_addresses.ts";

/**
 * Pays for I2s to an address that only an R1 has given, as its source or its preferred locator (RFC 8046 §5.6). The
 * forwarder's credit cannot: it begins after the R1, and ends with each failed exchange, debt and all.
 */
export class I2Credit {
  #bytes = 0;

  earn(r1: Uint8Array): void {
    this.#bytes += r1.length;
  }

  /** Takes the packet's bytes, unless the debt has already reached the overdraft. */
  borrow(i2: Uint8Array): boolean {
    if (this.#bytes <= -OVERDRAFT_BYTES.plain) return false;
    this.#bytes -= i2.length;
    return true;
  }

  /** An exchange has succeeded, so its I2 went to the peer. */
  reset(): void {
    this.#bytes = 0;
  }
}
