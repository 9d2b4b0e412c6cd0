import type { AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import * as forwarder from "../../../shared/bus/contract/forwarder.ts";
import { hitVersion } from "../../../shared/net/hit.ts";
import type { Millis } from "../../../shared/runtime/clock.ts";
import type { Parts } from "./parts.ts";
import { receive } from "./receive.ts";

/** A miss that comes this soon after the SAs were sent has crossed them on the bus. */
const INSTALL_TIME: Millis = 500;

/** Hands each report of the forwarder to the association that it concerns. */
export function listenToForwarder(parts: Parts): void {
  const { replica, associations, recovery } = parts;
  const { bus } = replica.context;
  bus.on(forwarder.packetReceived, (packet) => receive(parts, packet));
  bus.on(forwarder.miss, (key) => onMiss(parts, key));
  bus.on(forwarder.stateDoubted, (key) => associations.find(key)?.doubt());
  bus.on(forwarder.streamChanged, (change) => associations.find(change)?.live?.transport.streamChanged(change.up));
  bus.on(forwarder.saUsed, ({ spi, ...key }) => {
    const session = associations.find(key)?.live;
    if (!session?.pairs.inbound.some((sa) => sa.spi === spi)) return;
    session.confirm();
    session.rekeying.used(spi);
  });
  bus.on(forwarder.traffic, (traffic) => {
    for (const { sent, received, ...key } of traffic.associations) {
      const association = associations.find(key);
      if (received > 0) association?.heardFromPeer();
      association?.live?.upkeep.traffic(sent, received);
    }
  });
  bus.on(forwarder.sasHeld, (held) => {
    replica.chachaSpeed = held.chachaSpeed ?? "usable";
    forwarderIs(parts, held.forwarder);
    for (const sas of held.associations) {
      recovery.held(sas);
      // The charter may have changed while no replica looked after these SAs.
      parts.networks.review(associations.find(sas));
    }
  });
}

/** Learns which run of the forwarder holds the SAs. After a new one, the servers are called again too. */
export function forwarderIs({ recovery, registrations }: Parts, instance: string): void {
  if (recovery.forwarderIs(instance)) registrations.reconcile();
}

/** A program has sent to a HIT that the forwarder has no SAs for. */
function onMiss({ replica, associations }: Parts, key: AssociationKey): void {
  const { bus, clock, counters } = replica.context;
  const local = replica.identities.byHit(key.local);
  const association = local?.version === hitVersion(key.peer) ? associations.open(local, key.peer) : undefined;
  if (!association) {
    counters.drop("cannot-associate");
    return bus.send(forwarder.refuseHeld, { ...key, prohibited: true });
  }
  if (association.live?.withholdsSas) return;
  // With a session, the forwarder lacks SAs that were sent to it, and they are never sent twice.
  if (!association.live || clock.now() - association.live.startedAt > INSTALL_TIME) association.dial();
}
