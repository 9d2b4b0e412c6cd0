import type { Link } from "./link.ts";
import { Namespaces } from "./namespaces.ts";

/** A throw-away machine with its links. */
export class Host extends Namespaces {
  /** Its links to its gateways, in order of preference. */
  readonly links: Link[] = [];

  /** The present address on its first link, IPv4 if it has one. */
  get address(): string {
    return this.links[0].v4 ?? this.links[0].v6!;
  }
}
