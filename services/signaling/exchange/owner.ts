import type { MemberRights } from "../../../shared/bus/contract/member_rights.ts";
import type { Session, SessionOwner } from "../session/session.ts";

/** The association that a base exchange is made for, in either role. */
export interface ExchangeOwner extends SessionOwner {
  /** Traffic can flow meanwhile, on SAs that this exchange is to replace. */
  readonly hasSas: boolean;
  /** The exchange has succeeded. Its session takes the place of any other. */
  establish(session: Session, rights?: MemberRights): void;
}
