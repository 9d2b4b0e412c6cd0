import type { IpAddress } from "../../../shared/net/ip.ts";
import type { Datagram } from "./datagram.ts";

/** What can be given a datagram: an interface, or a NAT from outside. */
export interface Attachment {
  has(address: IpAddress): boolean;
  accept(datagram: Datagram): void;
}

/** A space of addresses that all reach each other: the Internet, the inside of a NAT, or a bridge that leads nowhere. */
export class Realm {
  readonly attached = new Set<Attachment>();

  route(datagram: Datagram): void {
    for (const attachment of this.attached) {
      if (attachment.has(datagram.destination)) return attachment.accept(datagram);
    }
    this.routeOut(datagram);
  }

  protected routeOut(_datagram: Datagram): void {}
}
