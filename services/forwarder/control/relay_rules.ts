import { PERMISSION_LIFETIME, permissionId, setRelayRules } from "../../../shared/bus/contract/forwarder.ts";
import type { BodyOf } from "../../../shared/bus/declare.ts";
import { PeerList } from "../../../shared/config/peer_list.ts";
import { Hearsay } from "../../../shared/net/hearsay.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import { formatEndpoint, type Path } from "../../../shared/net/path.ts";
import type { Millis, Timer } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import type { Machine } from "./machine.ts";

const MAX_PERMISSIONS = 1024;

type Rules = BodyOf<typeof setRelayRules>;
type Permission = Omit<NonNullable<Rules["permissions"]>[number], "lifetime"> & { readonly expires: Millis };

interface Client {
  readonly path: Path;
  /** The newest first. */
  readonly permissions: readonly Permission[];
  readonly timer: Timer;
}

/**
 * What the Data Relay may pass on, and for how long (RFC 9028 §4.12.1). A restarted signaling has forgotten the
 * permissions that it granted, so they are ended here.
 */
export class RelayRules {
  readonly #hearsay: Hearsay;
  readonly #clients = new Map<Hit, Client>();
  /** Where the clients have shown themselves to be. Sending there takes nobody's word. */
  readonly #endpoints = new Map<string, Hit>();

  /** The clients that signaling serves as members of a network. */
  readonly #members = new Set<Hit>();

  constructor(private readonly context: Context, private readonly planes: Machine["planes"]) {
    this.#hearsay = new Hearsay(context);
    context.bus.on(setRelayRules, (rules) => this.#receive(rules));
  }

  reload(): void {
    for (const client of this.#clients.keys()) if (!this.#serves(client)) this.#end(client);
  }

  #serves(client: Hit): boolean {
    const { settings } = this.context;
    return settings.rendezvous.relay && (this.#members.has(client) || PeerList.of(settings).admits(client));
  }

  #receive({ client, member, path, permissions }: Rules): void {
    if (member) this.#members.add(client);
    else this.#members.delete(client);
    if (permissions?.length === 0 || !this.#serves(client)) return this.#end(client);
    const now = this.context.clock.now();
    const given = (permissions ?? []).map(({ lifetime = PERMISSION_LIFETIME, ...permission }) => (
      { ...permission, expires: now + lifetime }
    ));
    const ids = new Set(given.map(permissionId));
    const earlier = this.#clients.get(client)?.permissions.filter((permission) => !ids.has(permissionId(permission))) ??
      [];
    const all = [...given, ...earlier];
    const allowed = all.filter(({ peer }) =>
      this.#endpoints.has(formatEndpoint(peer)) || this.#hearsay.mayRelayTo(peer, path)
    );
    if (allowed.length < all.length) this.context.counters.drop("bad-permission", all.length - allowed.length);
    this.#keep(client, path, allowed.slice(0, MAX_PERMISSIONS), now + PERMISSION_LIFETIME);
  }

  #end(hit: Hit): void {
    this.#members.delete(hit);
    const client = this.#clients.get(hit);
    if (client) this.#keep(hit, client.path, [], -Infinity);
  }

  /** Replaces what is held for a client by that which has not expired, and comes back when the next of it does. */
  #keep(client: Hit, path: Path, offered: readonly Permission[], expires: Millis): void {
    const { clock } = this.context;
    const now = clock.now();
    const before = this.#clients.get(client);
    const endpoint = before && formatEndpoint(before.path.remote);
    before?.timer.cancel();
    this.#clients.delete(client);
    if (endpoint && this.#endpoints.get(endpoint) === client) this.#endpoints.delete(endpoint);

    const permissions = expires > now ? offered.filter((permission) => permission.expires > now) : [];
    if (expires > now) {
      const next = Math.min(expires, ...permissions.map((permission) => permission.expires));
      const timer = clock.after(Math.ceil(next - now), () => this.#keep(client, path, permissions, expires));
      this.#clients.set(client, { path, permissions, timer });
      this.#endpoints.set(formatEndpoint(path.remote), client);
    } else this.#members.delete(client);
    if (permissions.length > 0 || before?.permissions.length) {
      this.planes.tellAll({ kind: "relay", rules: { client, path, permissions } });
    }
  }
}
