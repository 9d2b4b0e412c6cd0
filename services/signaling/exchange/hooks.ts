import type { HipVersion, Hit } from "../../../shared/net/hit.ts";
import type { RegInfo } from "../../../shared/wire/parameters/rendezvous.ts";
import type { Parameters, Tlv } from "../../../shared/wire/tlv.ts";
import type { Session, SessionHooks } from "../session/session.ts";

/** Where an extension, as registration is, takes part in the base exchange. */
export interface ExchangeHooks extends SessionHooks {
  /** The peer is one of this host's own servers. */
  registersWith(peer: Hit): boolean;
  /** The services that R1 offers, if this node is a server. */
  offeredServices(version: HipVersion): RegInfo | undefined;
  /** More parameters for the I2 that answers an R1, and for the R2 that answers an I2. They are signed. */
  inI2(session: Session, r1: Parameters): Tlv[];
  inR2(session: Session, i2: Parameters): Tlv[];
  /** The session has started. Its initiator also gets what R1 and R2 said. */
  established(session: Session, r1?: Parameters, r2?: Parameters): void;
}
