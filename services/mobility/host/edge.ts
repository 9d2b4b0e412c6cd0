import { examineEdge } from "../../../shared/bus/contract/edge.ts";
import type { ReplyOf, ServiceName } from "../../../shared/bus/declare.ts";
import { isPrivate } from "../../../shared/net/hearsay.ts";
import { ipFamily } from "../../../shared/net/ip.ts";
import { type Endpoint, formatEndpoint } from "../../../shared/net/path.ts";
import type { Millis } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import type { LocalAddresses } from "./local_addresses.ts";
import { type Dns64Lookup, Nat64Finder } from "./nat64_finder.ts";
import type { MappingTarget, OpenGateway } from "./port_mapping/gateway.ts";
import { Mapping } from "./port_mapping/mapping.ts";
import type { Servers } from "./servers.ts";

/** A router may hold back its answer to a solicitation for half a second (RFC 4861 §6.2.6). */
const ADVERTISEMENT_WAIT: Millis = 700;

/** The I/O that the edge needs. Real sockets provide it, and so does the simulator. */
export interface EdgeMeans {
  /** Makes a look-up that remembers nothing of earlier networks. */
  newDns64Lookup(): Dns64Lookup;
  readonly openGateway: OpenGateway;
}

/** What the network offers to get past its edge: a NAT64 for a host without IPv4, and a port mapping at a NAT. */
export class Edge {
  readonly #nat64: Nat64Finder;
  #mapping?: Mapping;
  #reflexive = "";
  #stopped = false;

  /** `changed` is called when there are other exits or candidates, unless that follows from `refresh` at once. */
  constructor(
    private readonly context: Context,
    private readonly host: { readonly locals: LocalAddresses; readonly servers: Servers },
    private readonly means: EdgeMeans,
    private readonly changed: () => void,
  ) {
    this.#nat64 = new Nat64Finder(context, host.locals, () => means.newDns64Lookup(), changed);
    context.bus.serve(examineEdge, (_, answer) => this.#examine(answer.ok.bind(answer)));
    this.refresh();
  }

  /** Where the gateway forwards to this host's UDP port from. */
  get mapped(): Endpoint | undefined {
    return this.#mapping?.outer;
  }

  /** This host's addresses, routes, settings or registrations may have changed. */
  refresh(): void {
    this.#nat64.refresh();
    const target = this.#mappingTarget();
    if (JSON.stringify(target) !== JSON.stringify(this.#mapping?.target)) {
      this.#mapping?.release(() => {});
      this.#mapping = target && new Mapping(this.context, target, this.means.openGateway, this.changed);
      this.#reflexive = "";
    }
    // A NAT that shows this host at another address or port than before has lost its state, and perhaps its mappings.
    const reflexive = this.host.servers.reflexive.map(formatEndpoint).join();
    if (this.#reflexive && reflexive !== this.#reflexive) this.#mapping?.recheck();
    this.#reflexive = reflexive;
  }

  /** A path has failed or stays relayed, so what was found may no longer hold. */
  recheck(): void {
    this.#nat64.recheck();
    this.#mapping?.recheck();
  }

  /** A service has started. A new forwarder has to be made to listen to the routers again. */
  greet(service: ServiceName): void {
    this.#nat64.publish();
    if (service === "forwarder" || service === "mobility") this.#nat64.solicit();
  }

  stop(done: () => void): void {
    this.#stopped = true;
    if (this.#mapping) this.#mapping.release(done);
    else done();
    this.#mapping = undefined;
  }

  /** Only the default gateway is asked, and only by a host that is behind a NAT. */
  #mappingTarget(): MappingTarget | undefined {
    const { mobility, transport, port } = this.context.settings;
    const { locals, servers } = this.host;
    const way = mobility.port_mapping && transport !== "ip" && !this.#stopped && locals.defaultGateway();
    if (!way) return undefined;
    const isSeenElsewhere = servers.reflexive.some(({ address }) => ipFamily(address) === 4 && !locals.isOwn(address));
    if (!isPrivate(way.local) && !isSeenElsewhere) return undefined;
    return { gateway: way.gateway, inner: { address: way.local, port } };
  }

  #examine(done: (found: ReplyOf<typeof examineEdge>) => void): void {
    this.context.clock.after(this.#nat64.solicit() ? ADVERTISEMENT_WAIT : 0, () => {
      const { advertised } = this.#nat64;
      if (!this.#mapping) return done({ advertised });
      const { gateway } = this.#mapping.target;
      this.#mapping.ask((outcome) => {
        const found = "problem" in outcome ? outcome : { protocol: outcome.protocol, outer: outcome.outer };
        done({ advertised, mapping: { gateway, ...found } });
      });
    });
  }
}
