import { decode, encode } from "../../../../shared/bus/encoding.ts";
import { type KV, type NatsConnection } from "../../../../shared/bus/nats.ts";
import { LEASES_KEY, PARTITIONS } from "../../../../shared/bus/subjects.ts";
import { type Millis } from "../../../../shared/runtime/clock.ts";
import type { Log } from "../../../../shared/runtime/log.ts";
import { createTables, openLeases } from "./buckets.ts";
import { EMPTY_TABLE, LEASE, LeaseTable, Liveness, partitionsOf, renewed, without } from "./lease_table.ts";
import { claimReplicaName, hasEnded } from "./replica_names.ts";
import { causeOf } from "../../../../shared/runtime/user_error.ts";

const RENEW_ALONE: Millis = 5000;
const RENEW_TOGETHER: Millis = 500;
const RETRY: Millis = 50;
const FAILURES_BEFORE_WARNING = 40;

const sleep = (delay: Millis): Promise<void> => new Promise((resolve) => setTimeout(resolve, delay));

export interface LeaseHolder {
  readonly node: string;
  /** Where the replicas keep the locks on their names. */
  readonly directory: string;
  readonly log: Log;
  /** Called before a partition is given up, and after one has been gained. */
  changed(partitions: readonly number[]): void;
  renewed(): void;
}

/** One signaling replica's share of the partitions. */
export class Leases {
  readonly #holder: LeaseHolder;
  readonly #replica: string;
  /** What this replica holds as far as it knows. An outage of the bus does not change it. */
  #held: readonly number[] = [];
  #validUntil: Millis = 0;
  /** Restored if the server has restarted and lost it, so that no partition moves. */
  #table = EMPTY_TABLE;
  #revision?: number;
  #bucket?: KV;
  #leaving = false;
  #wake = (): void => {};

  constructor(holder: LeaseHolder) {
    this.#holder = holder;
    this.#replica = claimReplicaName(holder.directory);
  }

  get held(): readonly number[] {
    return this.#held;
  }

  /** No other replica can have taken a partition from this one. */
  get valid(): boolean {
    return performance.now() < this.#validUntil;
  }

  get #alone(): boolean {
    return Object.keys(this.#table.renewals).length <= 1;
  }

  /** Renews for as long as the connection lasts. */
  async keep(connection: NatsConnection): Promise<void> {
    this.#validUntil = 0;
    this.#bucket = this.#revision = undefined;
    if (!connection.info?.jetstream) {
      this.#holder.log.warn("the NATS server has no JetStream, so run only one replica of signaling and of rvs");
      return this.#granted([...Array(PARTITIONS).keys()], Infinity);
    }
    createTables(connection, this.#holder.node);
    const liveness = new Liveness();
    for (let failures = 0; !connection.isClosed() && !this.#leaving;) {
      const woken = new Promise<void>((resolve) => this.#wake = resolve);
      try {
        await this.#renew(this.#bucket ??= await openLeases(connection, this.#holder.node), liveness);
        failures = 0;
        await Promise.race([sleep(this.#alone ? RENEW_ALONE : RENEW_TOGETHER), woken]);
      } catch (error) {
        if (++failures % FAILURES_BEFORE_WARNING === 0) {
          this.#holder.log.warn("cannot renew the leases", { cause: causeOf(error) });
          this.#bucket = undefined;
        }
        this.#revision = undefined;
        await sleep(RETRY * (0.5 + Math.random()));
      }
    }
  }

  /** Another replica may have joined, or the leases are needed and have lapsed. */
  renewNow(): void {
    this.#wake();
  }

  /** Hands the partitions to the other replicas, if there are any. */
  async handOver(): Promise<void> {
    if (this.#alone || !this.#bucket) return;
    const bucket = this.#bucket;
    for (let attempt = 0; attempt < 5; attempt++) {
      try {
        await this.#read(bucket);
        const rest = without(this.#table, this.#replica);
        this.#leaving = true;
        this.#hold([]);
        return void await bucket.put(LEASES_KEY, encode(LeaseTable, rest), { previousSeq: this.#revision });
      } catch {
        await sleep(RETRY);
      }
    }
  }

  async #read(bucket: KV): Promise<void> {
    const entry = await bucket.get(LEASES_KEY);
    const decoded = entry && decode(LeaseTable, entry.value);
    if (decoded && "value" in decoded) this.#table = decoded.value;
    this.#revision = entry?.revision ?? 0;
  }

  async #renew(bucket: KV, liveness: Liveness): Promise<void> {
    if (this.#revision === undefined || !this.#alone) await this.#read(bucket);
    if (this.#leaving) return;
    const replica = this.#replica;
    const start = performance.now();
    const living = liveness.living(this.#table, start, (other) => hasEnded(this.#holder.directory, other));
    const next = renewed(this.#table, replica, living);
    const [before, after] = [partitionsOf(this.#table, replica), partitionsOf(next, replica)];
    this.#hold(this.#held.filter((partition) => before.includes(partition) && after.includes(partition)));
    this.#revision = await bucket.put(LEASES_KEY, encode(LeaseTable, next), { previousSeq: this.#revision });
    this.#table = next;
    if (!this.#leaving) this.#granted(after, start + LEASE);
  }

  #granted(partitions: readonly number[], until: Millis): void {
    this.#validUntil = until;
    this.#hold(partitions);
    if (this.valid) this.#holder.renewed();
  }

  #hold(partitions: readonly number[]): void {
    if (partitions.join() === this.#held.join()) return;
    this.#holder.changed(this.#held = partitions);
  }
}
