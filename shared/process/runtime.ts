import type { Bus } from "../bus/bus.ts";
import type { NatsConnection } from "../bus/nats.ts";
import type { BusOwner, NatsBus } from "../bus/nats_bus.ts";

/** What a service's `main.ts` may use beyond the Context. */
export interface Runtime extends BusOwner {
  /** The service's own directory for state files. */
  readonly stateDirectory: string;
  /** Runs `prepare` on each new connection to the bus. The service says hello only when that has resolved. */
  beforeHello(prepare: (connection: NatsConnection) => Promise<void>): void;
  /** Has every service send its facts again. */
  sayHello(): void;
  /** Runs `warmUp` just before the service is ready: after memory has been shed, which would undo its effect. */
  rehearse(warmUp: () => void): void;
}

/** How the replicas of a service divide the peers among themselves. Without one, every replica owns every peer. */
export interface Partitioning {
  /** The bus for the service's logic, which keeps this replica from acting on another's peers. */
  readonly bus: Bus;
  readonly held: readonly number[];
  /** Takes each new connection. Resolves when this replica knows its partitions, or the connection has ended. */
  attach(connection: NatsConnection): Promise<void>;
  /** Gives the partitions to the other replicas, if there are any. */
  handOver(): Promise<void>;
}

export interface PartitioningOwner extends BusOwner {
  readonly instance: string;
  readonly stateDirectory: string;
  /** Called before a partition is given up, and after one has been gained. */
  partitionsChanged(): void;
}

export type CreatePartitioning = (bus: NatsBus, owner: PartitioningOwner) => Partitioning;
