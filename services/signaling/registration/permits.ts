import { permissionId } from "../../../shared/bus/contract/forwarder.ts";
import { type Endpoint, sameEndpoint } from "../../../shared/net/path.ts";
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

/** A relay sends to the endpoint that it was told of last. */
function targetsLast(permissions: readonly Permission[], { relayed }: RelayLink): Permission[] {
  const isTarget = ({ targetOf }: Permission): number =>
    Number(!!targetOf?.some((relay) => relayed && sameEndpoint(relay, relayed)));
  return permissions.toSorted((a, b) => isTarget(a) - isTarget(b));
}

/** What one Data Relay has been told to let through since the last renewal (RFC 9028 §4.12.1). */
export class Permits {
  readonly #told = new Map<string, Telling>();
  /** By outbound SPI: where the relay is to send, and the UPDATEs for that association alone which said so. */
  readonly #targets = new Map<number, { readonly target: Permission; readonly sent?: readonly Sent[] }>();
  #renewedOn?: UpdateChannel;

  /** Whether the relay may lack one of these: it has never acknowledged it, or did so in an earlier session. */
  lacks({ updates }: RelayLink, all: readonly Permission[]): boolean {
    return updates !== this.#renewedOn || !all.every((permission) => this.#knows(permission));
  }

  /** Tells the relay of all associations' permissions, whatever it knows. */
  renew(link: RelayLink, all: readonly Permission[]): void {
    this.#renewedOn = link.updates;
    this.#cancel(this.#targets.keys());
    this.#targets.clear();
    this.#told.clear();
    const ordered = targetsLast(all, link);
    this.#send(link, ordered);
    for (const target of ordered) this.#targets.set(target.outboundSpi, { target });
  }

  /** Tells it of one association's, if they are news to it. Each UPDATE costs both hosts a signature and a check. */
  change(link: RelayLink, permissions: readonly Permission[]): void {
    const ordered = targetsLast(permissions, link);
    const targets = new Map(ordered.map((permission) => [permission.outboundSpi, permission]));
    const isAimed = [...targets].every(([spi, target]) => {
      const earlier = this.#targets.get(spi)?.target;
      return earlier && permissionId(earlier) === permissionId(target);
    });
    if (isAimed && ordered.every((permission) => this.#knows(permission))) return;
    this.#cancel(targets.keys());
    const sent = this.#send(link, ordered);
    for (const [spi, target] of targets) this.#targets.set(spi, { target, sent });
  }

  #knows(permission: Permission): boolean {
    const telling = this.#told.get(permissionId(permission));
    return !!telling && (telling.isAcknowledged || telling.sent.isOutstanding);
  }

  #cancel(spis: Iterable<number>): void {
    for (const spi of spis) for (const sent of this.#targets.get(spi)?.sent ?? []) sent.cancel();
  }

  #send(link: RelayLink, permissions: readonly Permission[]): Sent[] {
    const all: Sent[] = [];
    for (let i = 0; i < permissions.length; i += PER_UPDATE) {
      const batch = permissions.slice(i, i + PER_UPDATE);
      const sent = link.updates.send({
        parameters: [PEER_PERMISSION.of(batch.map((each) => ({ ...each, reflexive: link.reflexive })))],
        lifetime: SENT_FOR,
        acknowledged: () => {
          this.#send(link, this.#undoneBy(batch));
          telling.isAcknowledged = true;
        },
      });
      const telling: Telling = { sent, isAcknowledged: false };
      for (const permission of batch) this.#told.set(permissionId(permission), telling);
      all.push(sent);
    }
    return all;
  }

  /** The targets that the relay had before this batch arrived, and so has now turned away from. */
  #undoneBy(batch: readonly Permission[]): Permission[] {
    const targets = new Set(batch.flatMap(({ outboundSpi }) => this.#targets.get(outboundSpi)?.target ?? []));
    return [...targets].filter((target) => this.#told.get(permissionId(target))?.isAcknowledged);
  }
}
