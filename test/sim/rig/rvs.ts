import type { Registration } from "../../../services/rvs/clients.ts";
import { Rvs } from "../../../services/rvs/rvs.ts";
import type { SharedTable } from "../../../services/rvs/shared_table.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import type { Context, Service } from "../../../shared/runtime/context.ts";
import type { Node } from "./node.ts";

type Watcher = Parameters<SharedTable<Registration>["watch"]>[0];

/** A node's KV bucket, which outlives its rvs processes. */
class Bucket {
  readonly entries = new Map<Hit, Registration>();
  readonly #watchers: Watcher[] = [];

  openFor({ clock }: Context): SharedTable<Registration> {
    return {
      put: (hit, value) => this.#write(hit, value),
      delete: (hit) => this.#write(hit, undefined),
      watch: (handler) => {
        const later: Watcher = (hit, value) => clock.after(0, () => handler(hit, value));
        this.#watchers.push(later);
        for (const [hit, value] of this.entries) later(hit, value);
      },
    };
  }

  #write(hit: Hit, value: Registration | undefined): void {
    if (value) this.entries.set(hit, value);
    else this.entries.delete(hit);
    for (const watcher of this.#watchers) watcher(hit, value);
  }
}

const buckets = new WeakMap<Node, Bucket>();

export function bucketOf(node: Node): Bucket {
  return buckets.get(node) ?? buckets.set(node, new Bucket()).get(node)!;
}

/** The real rvs service on a simulated host. */
export function startRvs(context: Context, node: Node): Service {
  new Rvs(context, bucketOf(node).openFor(context));
  return {};
}
