import type { MemberRights } from "../../../shared/bus/contract/member_rights.ts";
import type { HipVersion, Hit } from "../../../shared/net/hit.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import type { RegInfo } from "../../../shared/wire/parameters/rendezvous.ts";
import type { Parameters, Tlv } from "../../../shared/wire/tlv.ts";
import type { Drop } from "../core/outcome.ts";
import type { Session, SessionHooks } from "../session/session.ts";

/** Parameters for a packet, and for an ENCRYPTED in its annex. */
export interface Shown {
  readonly clear: readonly Tlv[];
  readonly hidden: readonly Tlv[];
}

/** Lets in, by what it shows, a host that the settings do not list. */
export interface CredentialHooks {
  /** Tells the initiator which credentials are worth showing. */
  offeredTags(local: Hit, initiator: Hit | undefined): Uint8Array[];
  /** The host has had credentials before. */
  mayBeMember(peer: Hit): boolean;
  /** This identity of the host lets in by credentials. */
  areRead(local: Hit): boolean;
  /** The I2 says that it has credentials, and so is worth decrypting. */
  announcedIn(i2: Parameters, local: Hit): boolean;
  inI2(session: Session, r1: Parameters): Shown;
  inR2(session: Session, rights: MemberRights | undefined): Shown;
  /** Judge the contents of an authentic packet. Undefined says that this host asks for no credentials. */
  judgeI2(local: Hit, peer: Hit, i2: Parameters, address: IpAddress): MemberRights | Drop;
  judgeR2(local: Hit, peer: Hit, r2: Parameters): MemberRights | Drop | undefined;
}

/** Where an extension, as registration is, takes part in the base exchange. */
export interface ExchangeHooks extends SessionHooks {
  readonly credentials: CredentialHooks;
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
