import type { z } from "zod";
import { type Hit, parseHit } from "../../shared/net/hit.ts";
import { decode, encode } from "../../shared/bus/encoding.ts";
import { keyValueStores, type KV, type NatsConnection } from "../../shared/bus/nats.ts";
import type { Runtime } from "../../shared/process/runtime.ts";
import type { SharedTable } from "./shared_table.ts";
import { bucketOf } from "../../shared/bus/subjects.ts";

const RETRY = 100;
/** A cluster that has lost a server may be without the bucket until that server is back. */
const WAIT_FOR_BUCKET = 2000;

/** A KV key cannot hold a colon. */
const keyOf = (hit: Hit): string => hit.replaceAll(":", "_");

/** A service's bucket, which signaling creates. On a server without JetStream the table is this replica's alone. */
export class KvTable<Schema extends z.ZodType> implements SharedTable<z.output<Schema>> {
  readonly #owner: Runtime;
  readonly #schema: Schema;
  readonly #handlers: ((key: Hit, value: z.output<Schema> | undefined) => void)[] = [];
  #bucket?: KV;

  constructor(owner: Runtime, schema: Schema) {
    this.#owner = owner;
    this.#schema = schema;
  }

  /** Resolves when the bucket is being watched, or the service has to go on without it for now. */
  async attach(connection: NatsConnection): Promise<void> {
    const watching = this.#watchBucket(connection).then(() => true);
    const inTime = await Promise.race([watching, new Promise((resolve) => setTimeout(resolve, WAIT_FOR_BUCKET))]);
    // The bucket has missed what was put meanwhile, and its old entries replace the newer ones here.
    if (!inTime) watching.then(() => this.#bucket && this.#owner.sayHello());
  }

  async #watchBucket(connection: NatsConnection): Promise<void> {
    this.#bucket = undefined;
    while (connection.info?.jetstream && !connection.isClosed()) {
      try {
        const bucket = await keyValueStores(connection).kv(bucketOf(this.#owner.node, this.#owner.role), {
          bindOnly: true,
        });
        const changes = await bucket.watch();
        this.#bucket = bucket;
        connection.closed().then(() => changes.stop());
        return void this.#follow(changes).catch(() => connection.close());
      } catch {
        await new Promise((resolve) => setTimeout(resolve, RETRY));
      }
    }
  }

  put(key: Hit, value: z.output<Schema>): void {
    if (!this.#bucket) return queueMicrotask(() => this.#report(key, value));
    this.#bucket.put(keyOf(key), encode(this.#schema, value)).catch(() => this.#owner.counters.drop("kv-write-failed"));
  }

  delete(key: Hit): void {
    if (!this.#bucket) return queueMicrotask(() => this.#report(key, undefined));
    this.#bucket.delete(keyOf(key)).catch(() => this.#owner.counters.drop("kv-write-failed"));
  }

  watch(handler: (key: Hit, value: z.output<Schema> | undefined) => void): void {
    this.#handlers.push(handler);
  }

  async #follow(changes: Awaited<ReturnType<KV["watch"]>>): Promise<void> {
    for await (const entry of changes) {
      const key = parseHit(entry.key.replaceAll("_", ":"));
      const decoded = entry.operation === "PUT" ? decode(this.#schema, entry.value) : { value: undefined };
      if (key && "value" in decoded) this.#report(key, decoded.value);
      else this.#owner.counters.drop("bus-invalid");
    }
  }

  #report(key: Hit, value: z.output<Schema> | undefined): void {
    for (const handler of this.#handlers) this.#owner.guard(() => handler(key, value));
  }
}
