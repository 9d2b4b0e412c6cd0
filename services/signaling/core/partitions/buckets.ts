import { keyValueStores, type KV, type NatsConnection, StorageType } from "../../../../shared/bus/nats.ts";
import { bucketOf } from "../../../../shared/bus/subjects.ts";
import { type Millis, minutes } from "../../../../shared/runtime/clock.ts";
import { serviceNames, services } from "../../../../shared/runtime/services.ts";
import { causeOf } from "../../../../shared/runtime/user_error.ts";
import { LEASE } from "./lease_table.ts";

const COPIES_IN_CLUSTER = 3;
const TABLE_ENTRY_LIFETIME = minutes(24 * 60);
const RETRY: Millis = 500;

/** Opens the bucket or, if there is none, creates it on the first kind of storage for which the servers have room. */
async function open(connection: NatsConnection, name: string, ttl: Millis, storages: StorageType[]): Promise<KV> {
  const views = keyValueStores(connection, LEASE / 2);
  let failure: unknown;
  for (const replicas of connection.info?.cluster ? [COPIES_IN_CLUSTER, 1] : [1]) {
    for (const storage of storages) {
      try {
        return await views.kv(name, { storage, replicas, ttl, history: 1, allow_direct: false });
      } catch (error) {
        if (!/insufficient (storage )?resources|no suitable peers/.test(causeOf(error))) throw error;
        failure = error;
      }
    }
  }
  throw failure;
}

/**
 * A cluster keeps the leases on disk. A server that restarts has lost its copy of a bucket in memory, and newer
 * servers then give it no say in electing the bucket's leader, so that two servers of three would not be enough.
 */
export function openLeases(connection: NatsConnection, node: string): Promise<KV> {
  const storages = connection.info?.cluster ? [StorageType.File, StorageType.Memory] : [StorageType.Memory];
  return open(connection, bucketOf(node, "signaling"), 0, storages);
}

/** Creates the buckets of the other services, which may not create streams. They hold keys, so they stay in memory. */
export async function createTables(connection: NatsConnection, node: string): Promise<void> {
  const missing = serviceNames.filter((name) => services[name].bucket === "table");
  while (missing.length > 0 && !connection.isClosed()) {
    try {
      await open(connection, bucketOf(node, missing[0]), TABLE_ENTRY_LIFETIME, [StorageType.Memory]);
      missing.shift();
    } catch {
      await new Promise((resolve) => setTimeout(resolve, RETRY));
    }
  }
}
