import type { IpAddress } from "./ip.ts";

/** Reserved addresses that only a default route leads to. They are looked up, and nothing is sent to them. */
export const FAR_AWAY = { 4: "192.88.99.1" as IpAddress, 6: "2001:2::1" as IpAddress };
