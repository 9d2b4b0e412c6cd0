/** Certificates (RFC 8002), and hipnet's own parameters for networks. None is critical. */
import { concat, u8 } from "../bytes.ts";
import { parameter } from "../tlv.ts";

/** The CERT type of X.509 v3. */
export const X509 = 1;

export interface Cert {
  readonly group: number;
  readonly count: number;
  readonly id: number;
  readonly type: number;
  readonly certificate: Uint8Array;
}

/** RFC 8002 §2. */
export const CERT = parameter<Cert>(768, "CERT", {
  read: (r) => ({ group: r.u8(), count: r.u8(), id: r.u8(), type: r.u8(), certificate: r.rest() }),
  write: ({ group, count, id, type, certificate }) => concat(u8(group, count, id, type), certificate),
});

export const NETWORK_TAG_BYTES = 8;

/**
 * In R1, a tag for each network of the responder, which only those who know the network can recognise. In I2 and R2,
 * the tags of the certificates inside ENCRYPTED, in their order.
 */
export const NETWORK_TAGS = parameter<readonly Uint8Array[]>(40960, "NETWORK_TAGS", {
  read: (r) => r.list(() => r.take(NETWORK_TAG_BYTES)),
  write: (tags) => concat(...tags),
});

/** An invitation's secret, inside the ENCRYPTED of I2. */
export const INVITATION = parameter<Uint8Array>(40962, "INVITATION", { read: (r) => r.rest(), write: (v) => v });
