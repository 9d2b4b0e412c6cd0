import { z } from "zod";

export const ExchangeSection = z.strictObject({
  /**
   * Where a host with several addresses lists them in the base exchange (RFC 8047 §4.2.8). "all" adds R1, which
   * anyone may ask for; "none" leaves them to the first UPDATE.
   */
  locators: z.enum(["none", "i2-r2", "all"]).default("i2-r2"),
  /** The least time between connectivity checks (RFC 9028 §4.4). */
  check_pacing_ms: z.int().min(5).max(1000).default(50),
});
