/**
 * NAT64 for all services at once. On the bus a translated path has an IPv6 source and an IPv4 destination, so signaling
 * and mobility know a peer or a server by one address wherever this host is. Inside the forwarder every address is the
 * one on the wire, so MTUs, ICMP and the packet threads need to know nothing of it.
 */
import type { Bus } from "../../../shared/bus/bus.ts";
import { sendPacket, setRelayRules, setSas } from "../../../shared/bus/contract/forwarder.ts";
import { pathsChosen } from "../../../shared/bus/contract/mobility.ts";
import type { BodyOf, Message } from "../../../shared/bus/declare.ts";
import { extract } from "../../../shared/nat64/prefix.ts";
import { Nat64Routes } from "../../../shared/nat64/routes.ts";
import { type IpAddress, ipFamily } from "../../../shared/net/ip.ts";
import { type Path, PLAIN_IP } from "../../../shared/net/path.ts";
import type { Context } from "../../../shared/runtime/context.ts";

const withRemote = (path: Path, address: IpAddress): Path => ({ ...path, remote: { ...path.remote, address } });

class Translation {
  readonly #routes: Nat64Routes;

  constructor(private readonly context: Context) {
    this.#routes = new Nat64Routes(context);
  }

  /** What the forwarder is to make of a message: as a rule one body, but none or several for some packets. */
  inward(message: Message, body: object): object[] {
    if (message === pathsChosen) {
      const chosen = body as BodyOf<typeof pathsChosen>;
      const paths = chosen.paths.map((each) => ({ ...each, path: this.#onWire(each.path) })).filter(({ path }) => path);
      return [{ ...chosen, paths, signaling: chosen.signaling && this.#onWire(chosen.signaling) }];
    }
    const { path } = body as { path?: Path };
    if (!path) return [body];
    const onWire = this.#onWire(path);
    if (message === setSas) return [{ ...body, path: onWire }];
    if (!onWire) {
      this.context.counters.drop("no-route");
      return [];
    }
    if (message === setRelayRules) return [this.#relayRules({ ...body as BodyOf<typeof setRelayRules>, path: onWire })];
    // Without a source the packet goes both ways, since its destination may still be on one of this host's links.
    const isOpen = message === sendPacket && !path.local && path.remote.port !== PLAIN_IP;
    const translated = isOpen ? this.#routes.ways(path.remote.address).map((address) => withRemote(path, address)) : [];
    return [onWire, ...translated].map((path) => ({ ...body, path }));
  }

  /** A body with the IPv4 address in each of its paths that leads through a translator. */
  outward<Value>(value: Value): Value {
    if (this.#routes.prefixes.length === 0 || !(value instanceof Object) || value instanceof Uint8Array) return value;
    if (Array.isArray(value)) return value.map((each) => this.outward(each)) as Value;
    const { remote } = value as Partial<Path>;
    if (!remote?.address) {
      return Object.fromEntries(Object.entries(value).map(([key, each]) => [key, this.outward(each)])) as Value;
    }
    const ipv4 = remote.port !== PLAIN_IP && extract(this.#routes.prefixes, remote.address);
    return ipv4 ? withRemote(value as unknown as Path, ipv4) as Value : value;
  }

  /** Returns nothing if the path needs a translator, and none may take it. NAT64 does not pass plain IP. */
  #onWire(path: Path): Path | undefined {
    const { local, remote: { address, port } } = path;
    const named = extract(this.#routes.prefixes, address);
    if (named) return this.#routes.through(path.ifindex, named) ? path : undefined;
    if (!local || ipFamily(local) === 4 || ipFamily(address) === 6) return path;
    const translated = port !== PLAIN_IP && this.#routes.through(path.ifindex, address);
    return translated ? withRemote(path, translated) : undefined;
  }

  /** A relay that has only IPv6 reaches its clients' peers through the translator too. */
  #relayRules(rules: BodyOf<typeof setRelayRules>): BodyOf<typeof setRelayRules> {
    const permissions = rules.permissions?.map((each) => {
      const [address = each.peer.address] = this.#routes.ways(each.peer.address);
      return { ...each, peer: { ...each.peer, address } };
    });
    return { ...rules, permissions };
  }
}

/** The same context, with a bus that translates the paths in what passes. */
export function throughNat64(context: Context): Context {
  const translation = new Translation(context);
  const bus: Bus = {
    send: (message, body) => context.bus.send(message, translation.outward(body)),
    on: (message, handler) =>
      context.bus.on(message, (body) => {
        for (const each of translation.inward(message, body as object)) handler(each as typeof body);
      }),
    serve: (request, handler) =>
      context.bus.serve(request, (body, answer) =>
        handler(body, {
          ok: (reply) => answer.ok(translation.outward(reply)),
          fail: (cause) => answer.fail(cause),
        })),
  };
  return Object.create(context, { bus: { value: bus } });
}
