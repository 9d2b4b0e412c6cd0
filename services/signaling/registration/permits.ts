import { type Endpoint, formatEndpoint, sameEndpoint } from "../../../shared/net/path.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { PEER_PERMISSION, type PeerPermission } from "../../../shared/wire/parameters/nat.ts";
import type { Sent, UpdateChannel } from "../session/update_channel.ts";

/** So many fit in an UPDATE that needs no fragmentation. */
const PER_UPDATE = 16;
/** A relay that no longer knows this host acknowledges nothing. The next refresh of the registration finds that out. */
const SENT_FOR = seconds(20);

export type Permission = Omit<PeerPermission, "reflexive"> & { readonly targetOf?: readonly Endpoint[] };

/** One session with a Data Relay, which sees this host at `reflexive` and takes its ESP at `relayed`. */
export interface RelayLink {
  readonly updates: UpdateChannel;
  readonly reflexive: Endpoint;
  readonly relayed?: Endpoint;
}

interface Telling {
  readonly sent: Sent;
  isAcknowledged: boolean;
}

const idOf = ({ peer, inboundSpi, outboundSpi }: Permission): string =>
  `${formatEndpoint(peer)} ${inboundSpi} ${outboundSpi}`;

/** A relay sends to the endpoint that it was told of last. */
function targetsLast(permissions: readonly Permission[], { relayed }: RelayLink): Permission[] {
  const isTarget = ({ targetOf }: Permission): number =>
    Number(!!targetOf?.some((relay) => relayed && sameEndpoint(relay, relayed)));
  return permissions.toSorted((a, b) => isTarget(a) - isTarget(b));
}

/** What one Data Relay has been told to let through since the last renewal (RFC 9028 §4.12.1). */
export class Permits {
  readonly #told = new Map<string, Telling>();
  /** By outbound SPI: where the relay sends, and the UPDATEs of that association which said so. */
  readonly #targets = new Map<number, { readonly id: string; readonly sent?: readonly Sent[] }>();

  /** Tells the relay of all associations' permissions, whatever it knows. */
  renew(link: RelayLink, all: readonly Permission[]): void {
    this.#told.clear();
    this.#cancel(this.#targets.keys());
    this.#targets.clear();
    const ordered = targetsLast(all, link);
    this.#send(link, ordered);
    for (const permission of ordered) this.#targets.set(permission.outboundSpi, { id: idOf(permission) });
  }

  /** Tells it of one association's, if they are news to it. Each UPDATE costs both hosts a signature and a check. */
  change(link: RelayLink, permissions: readonly Permission[]): void {
    const ordered = targetsLast(permissions, link);
    const targets = new Map(ordered.map((permission) => [permission.outboundSpi, idOf(permission)]));
    const isAimed = [...targets].every(([spi, id]) => this.#targets.get(spi)?.id === id);
    if (isAimed && ordered.every((permission) => this.#knows(permission))) return;
    this.#cancel(targets.keys());
    const sent = this.#send(link, ordered);
    for (const [spi, id] of targets) this.#targets.set(spi, { id, sent });
  }

  #knows(permission: Permission): boolean {
    const telling = this.#told.get(idOf(permission));
    return !!telling && (telling.isAcknowledged || telling.sent.isOutstanding);
  }

  /** A late copy of an earlier UPDATE would turn the relay back to the earlier target. */
  #cancel(spis: Iterable<number>): void {
    for (const spi of spis) for (const sent of this.#targets.get(spi)?.sent ?? []) sent.cancel();
  }

  #send({ updates, reflexive }: RelayLink, permissions: readonly Permission[]): Sent[] {
    const all: Sent[] = [];
    for (let i = 0; i < permissions.length; i += PER_UPDATE) {
      const batch = permissions.slice(i, i + PER_UPDATE);
      const sent = updates.send({
        parameters: [PEER_PERMISSION.of(batch.map((each) => ({ ...each, reflexive })))],
        lifetime: SENT_FOR,
        acknowledged: () => void (telling.isAcknowledged = true),
      });
      const telling: Telling = { sent, isAcknowledged: false };
      for (const permission of batch) this.#told.set(idOf(permission), telling);
      all.push(sent);
    }
    return all;
  }
}
