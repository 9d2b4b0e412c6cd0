import type { Hit } from "../../shared/net/hit.ts";
import type { PacketType } from "../../shared/wire/packet.ts";

/** Null where there is nothing to check, or no key to check it with. */
export type Verdict = boolean | null;

export type CheckName =
  | "checksum"
  | "syntax"
  | "hit"
  | "puzzle"
  | "mac"
  | "signature"
  | "rvs_hmac"
  | "relay_hmac"
  | "icv";

export type Checks = Partial<Record<CheckName, Verdict>>;

/** What the decoder finds in one packet. The field names are those of `hipnet decode --json`. */
export interface Finding {
  readonly type: PacketType | "ESP" | "UNKNOWN";
  readonly verified: Verdict;
  readonly checks: Checks;
  /** Why `verified` is not true, where the checks do not say it. */
  readonly problem?: string;
  readonly length: number;
  readonly sender?: Hit;
  readonly receiver?: Hit;
  /** HIP only. */
  readonly version?: number;
  readonly parameters?: readonly ParameterReport[];
  /** ESP only. */
  readonly spi?: string;
  readonly sequence?: number;
  readonly suite?: string;
  readonly next_header?: number;
  readonly payload?: Uint8Array;
}

export interface ParameterReport {
  readonly type: number;
  readonly name: string;
  /** It stood inside ENCRYPTED. */
  readonly encrypted?: true;
  /** It could not be read, and `value` is its bytes. */
  readonly malformed?: true;
  readonly value: unknown;
}

export interface Report extends Finding {
  readonly frame: number;
  readonly time: number;
  readonly source: string;
  readonly destination: string;
  /** What the packet travelled in. */
  readonly carrier: "ip" | "udp" | "esp" | "esp-tcp";
}

/** Anybody can make these come out right, so passing them proves nothing. */
const UNKEYED: readonly string[] = ["checksum", "syntax", "hit", "puzzle"] satisfies CheckName[];

/** True only if every MAC and signature that the packet has could be checked. */
export function verdictOf(checks: Checks): Verdict {
  if (Object.values(checks).includes(false)) return false;
  const keyed = Object.entries(checks).filter(([name]) => !UNKEYED.includes(name));
  return keyed.length > 0 && keyed.every(([, passed]) => passed) ? true : null;
}
