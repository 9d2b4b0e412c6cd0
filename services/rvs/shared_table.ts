import type { Hit } from "../../shared/net/hit.ts";

/**
 * A table that all replicas of a service see, in JetStream KV. It is in the server's memory, so it starts empty with
 * the server, and an entry that has not been put for a day is forgotten without notice. Like messages, writes are lost
 * while the bus is away.
 */
export interface SharedTable<Value> {
  put(key: Hit, value: Value): void;
  delete(key: Hit): void;
  /** Reports every entry after each connection, and then every change, this replica's own too. */
  watch(handler: (key: Hit, value: Value | undefined) => void): void;
}
