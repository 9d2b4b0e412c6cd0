import type { Hit } from "../../shared/net/hit.ts";
import type { PacketType } from "../../shared/wire/packet.ts";

/** The outcome of a check: null where there is nothing to check, or no key to check it with. */
export type Verdict = boolean | null;

export type CheckName =
  | "checksum"
  | "syntax"
  | "hit"
  | "puzzle"
  | "mac"
  | "signature"
  | "digest"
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
  /** This field and the next two are present for HIP packets only. */
  readonly version?: number;
  readonly parameters?: readonly ParameterReport[];
  /** The letter that this packet completes. */
  readonly letter?: object;
  /** The fields from here on are present for ESP packets only. */
  readonly spi?: string;
  readonly sequence?: number;
  readonly suite?: string;
  readonly next_header?: number;
  readonly payload?: Uint8Array;
}

export interface ParameterReport {
  readonly type: number;
  readonly name: string;
  /** The parameter was found inside ENCRYPTED. */
  readonly encrypted?: true;
  /** The parameter came in the packet's pieces. */
  readonly annex?: true;
  /** The parameter could not be read, so `value` holds its bytes. */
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

/** The checks that need no secret. A forged packet can pass them, so they do not make it verified. */
const UNKEYED: readonly string[] = ["checksum", "syntax", "hit", "puzzle"] satisfies CheckName[];

/** True only if every MAC and signature that the packet has could be checked. */
export function verdictOf(checks: Checks): Verdict {
  if (Object.values(checks).includes(false)) return false;
  const keyed = Object.entries(checks).filter(([name]) => !UNKEYED.includes(name));
  return keyed.length > 0 && keyed.every(([, passed]) => passed) ? true : null;
}
