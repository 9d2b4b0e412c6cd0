import { z } from "zod";

export const ExchangeSection = z.strictObject({
  /**
   * Where a host with several addresses lists them in the base exchange (RFC 8047 §4.2.8). "all" adds R1, which
   * anyone may ask for. By default the first UPDATE brings them: LOCATOR_SET is critical, so a peer without mobility
   * would drop the exchange (RFC 7401 §5.2.2).
   */
  locators: z.enum(["none", "i2-r2", "all"]).default("none"),
  /** The least time between connectivity checks (RFC 9028 §4.4). */
  check_pacing_ms: z.int().min(5).max(1000).default(50),
});
