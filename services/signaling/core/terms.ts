import type { SignalingMode } from "../../../shared/registry/signaling_modes.ts";
import type { DhValue } from "../../../shared/wire/parameters/base.ts";
import { TRANSACTION_PACING } from "../../../shared/wire/parameters/nat.ts";
import type { Parameters } from "../../../shared/wire/tlv.ts";
import { type Drop, drop } from "./outcome.ts";

/** What a base exchange settles. */
export interface Terms {
  /** The peer's public value. */
  readonly dh: DhValue;
  readonly cipher: number;
  readonly espSuite: number;
  /** Present if the keys are hybrid. */
  readonly kem?: number;
  readonly signalingMode: SignalingMode;
  /** Where the peer listens in ESP-TCP mode. */
  readonly peerTcpPort: number;
  readonly natMode?: number;
  /** The least time between connectivity checks. Present with ICE-HIP-UDP alone. */
  readonly icePacing?: number;
}

/** Why a peer without hybrid keys is refused. */
export function notPostQuantum(): Drop {
  const problem =
    "has no post-quantum keys, which this host requires. Turn them on there, upgrade its hipnet, or set " +
    'post_quantum = "prefer" for it here';
  return drop("not-post-quantum", { notify: "POST_QUANTUM_REQUIRED", problem });
}

/** RFC 9028 §4.4. */
const DEFAULT_PACING = 50;

export function agreedPacing(own: number, peer: Parameters): number {
  return Math.max(own, peer.get(TRANSACTION_PACING) ?? DEFAULT_PACING);
}
