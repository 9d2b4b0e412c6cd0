import { sasHeld, saUsed, traffic } from "../../../shared/bus/contract/forwarder.ts";
import type { ChachaSpeed } from "../../../shared/registry/esp_suites.ts";
import type { Millis, Timer } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import type { SaSpec } from "../plane/orders.ts";
import { ReplayWindow } from "../memory/replay_window.ts";
import type { AssociationRecords } from "./associations.ts";
import type { Planes } from "./machine.ts";

/** The most associations that one message of the contract holds. */
export const BATCH = 500;
const TRAFFIC_INTERVAL: Millis = 1000;

function* batches<Item>(items: readonly Item[]): Generator<Item[]> {
  for (let at = 0; at < items.length; at += BATCH) yield items.slice(at, at + BATCH);
}

/** What the forwarder tells the other services of the associations that it carries. */
export class Announcements {
  #timer: Timer | undefined;
  /** The packet threads will report the next packet. */
  #listening = false;

  constructor(
    private readonly context: Context,
    private readonly planes: Pick<Planes, "tellAll">,
    private readonly associations: AssociationRecords,
    private readonly chachaSpeed?: ChachaSpeed,
  ) {}

  /** Answers a hello with all that the forwarder holds. */
  snapshot(): void {
    const { bus, instance } = this.context;
    const named = (sas: readonly SaSpec[]): { pair: number; spi: number }[] =>
      sas.map(({ pair, spi }) => ({ pair, spi }));
    const held = [...this.associations.all()].map((
      { key, exchange, inbound, outbound, routes, admitted, access, rights },
    ) => ({
      ...key,
      exchange,
      rights,
      inbound: named(inbound),
      outbound: named(outbound),
      path: routes.find(({ verified }) => verified)?.path,
      dialled: !admitted && !rights && access !== "nothing",
    }));
    for (const associations of held.length > 0 ? batches(held) : [[]]) {
      bus.send(sasHeld, { forwarder: instance, chachaSpeed: this.chachaSpeed, associations });
    }
    // Signaling waits for this news only while an exchange or a rekey is half done.
    for (const { key, inbound, outbound } of this.associations.all()) {
      if (inbound.length === outbound.length) continue;
      for (const { spi, cell } of inbound) {
        if (new ReplayWindow(this.associations.pool.cells, cell).next > 0) bus.send(saUsed, { ...key, spi });
      }
    }
  }

  /** Reports traffic each second, until there has been none for two. It is called again at the next packet. */
  watchTraffic(): void {
    this.#listening = false;
    if (this.#timer || this.associations.size === 0) return;
    this.#timer = this.context.clock.after(TRAFFIC_INTERVAL, () => {
      this.#timer = undefined;
      const active = [];
      for (const entry of this.associations.all()) {
        const { sent, received } = entry.ledger;
        if (sent === entry.reportedSent && received === entry.reportedReceived) continue;
        const { cells } = this.associations.pool;
        const missing = entry.inbound.reduce((sum, { cell }) => sum + new ReplayWindow(cells, cell).missing, 0);
        const newlyMissing = missing - (entry.reportedMissing ?? 0);
        active.push({
          ...entry.key,
          sent: sent - entry.reportedSent,
          received: received - entry.reportedReceived,
          ...newlyMissing > 0 && { missing: newlyMissing },
        });
        entry.reportedMissing = missing;
        entry.reportedSent = sent;
        entry.reportedReceived = received;
      }
      for (const associations of batches(active)) this.context.bus.send(traffic, { associations });
      if (active.length === 0 && this.#listening) return;
      this.watchTraffic();
      // One more look finds what has passed before this order is obeyed.
      this.#listening = active.length === 0;
      if (this.#listening) this.planes.tellAll({ kind: "report-next-packet" });
    });
  }
}
