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

  /**
   * Takes the bytes of an I2 and its pieces, unless the debt has already reached the overdraft. That is enough to send
   * it three times, as it is for a small I2 without pieces.
   */
  borrow(packets: readonly Uint8Array[]): boolean {
    const bytes = packets.reduce((sum, { length }) => sum + length, 0);
    const overdraft = packets.length > 1 ? Math.min(2 * bytes, OVERDRAFT_BYTES.ice) : OVERDRAFT_BYTES.plain;
    if (this.#bytes <= -overdraft) return false;
    this.#bytes -= bytes;
    return true;
  }

  /** An exchange has succeeded, so its I2 went to the peer. */
  reset(): void {
    this.#bytes = 0;
  }
}
