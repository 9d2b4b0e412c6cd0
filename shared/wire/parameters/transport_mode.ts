import { u16 } from "../bytes.ts";
import { parameter } from "../tlv.ts";

export interface TransportModes {
  /** The sender's TCP port, where a mode needs one. */
  readonly port: number;
  readonly modes: readonly number[];
}

/** RFC 6261 §3.1. "Empty" may leave out the port too. */
export const HIP_TRANSPORT_MODE = parameter<TransportModes>(7680, "HIP_TRANSPORT_MODE", {
  read: (r) => ({ port: r.remaining > 0 ? r.u16() : 0, modes: r.list(() => r.u16()) }),
  write: ({ port, modes }) => u16(port, ...modes),
});
