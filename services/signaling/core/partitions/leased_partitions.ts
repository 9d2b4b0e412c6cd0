import type { z } from "zod";
import type { Bus } from "../../../../shared/bus/bus.ts";
import { hello } from "../../../../shared/bus/contract/lifecycle.ts";
import type { Message } from "../../../../shared/bus/declare.ts";
import type { NatsConnection } from "../../../../shared/bus/nats.ts";
import type { NatsBus } from "../../../../shared/bus/nats_bus.ts";
import { partitionOf } from "../../../../shared/bus/subjects.ts";
import type { Hit } from "../../../../shared/net/hit.ts";
import { Leases } from "./leases.ts";
import type { Partitioning, PartitioningOwner } from "../../../../shared/process/runtime.ts";

function fencedPeer(message: Message, body: unknown): Hit | undefined {
  return message.kind === "command" ? message.fencedBy?.(body) : undefined;
}

/** Subscribes to the partitions that this replica has leased, and lets a fenced command out only under its lease. */
export class LeasedPartitions implements Partitioning {
  readonly bus: Bus = {
    send: (message, body) => this.#send(message, body),
    on: (message, handler) => this.#bus.on(message, handler),
    serve: (request, handler) => this.#bus.serve(request, handler),
  };
  readonly #bus: NatsBus;
  readonly #owner: PartitioningOwner;
  readonly #leases: Leases;
  #renewed?: () => void;

  constructor(bus: NatsBus, owner: PartitioningOwner) {
    this.#bus = bus;
    this.#owner = owner;
    this.#leases = new Leases({
      node: owner.node,
      directory: owner.stateDirectory,
      log: owner.log,
      changed(partitions): void {
        bus.setPartitions(partitions);
        owner.partitionsChanged();
      },
      renewed: () => {
        bus.resume((message, body) => this.#maySend(message, body));
        this.#renewed?.();
      },
    });
    bus.setPartitions([]);
    bus.on(hello, ({ service, instance }) => {
      if (service === owner.role && instance !== owner.instance) this.#leases.renewNow();
    });
  }

  get held(): readonly number[] {
    return this.#leases.held;
  }

  attach(connection: NatsConnection): Promise<void> {
    return new Promise((resolve) => {
      this.#renewed = resolve;
      this.#leases.keep(connection).then(resolve);
    });
  }

  handOver(): Promise<void> {
    return this.#leases.handOver();
  }

  /** While the leases may have lapsed, a fenced command waits for the renewal, and all later messages wait behind it. */
  #send<Body extends z.ZodType>(message: Message<Body>, body: z.output<Body>): void {
    if (!this.#maySend(message, body)) return this.#owner.counters.drop("lease-lost");
    if (fencedPeer(message, body) && !this.#leases.valid) {
      this.#bus.pause();
      this.#leases.renewNow();
    }
    this.#bus.send(message, body);
  }

  #maySend(message: Message, body: unknown): boolean {
    const peer = fencedPeer(message, body);
    return !peer || this.held.includes(partitionOf(peer));
  }
}
