import { isPrivate } from "../../../shared/net/hearsay.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import { HIP_UDP_PORT, type Path, PLAIN_IP } from "../../../shared/net/path.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import type { Packet } from "../../../shared/wire/packet.ts";
import { REG_INFO } from "../../../shared/wire/parameters/rendezvous.ts";
import { verifySignature } from "../../../shared/wire/signature.ts";
import { isDrop } from "../core/outcome.ts";
import { literalDestinations } from "../core/paths.ts";
import { policyFor } from "../core/policy.ts";
import type { Replica } from "../core/replica.ts";
import { I1Sender } from "../exchange/i1_sender.ts";
import { senderIdentity } from "../exchange/sender_identity.ts";

const ASK_FOR = seconds(2);
/** An answer that is older than a whole attempt to connect says nothing about that attempt. */
const ANSWER_HOLDS = seconds(6);
/** RFC 8004 §4.1 and RFC 9028 §5.9. */
const [RENDEZVOUS, CONTROL_RELAY] = [1, 2];

const WHY_SILENT = "hipnet is not running there, a firewall is in the way, or another identity has that address now";

export interface Server {
  readonly hit: Hit;
  readonly name: string;
  readonly addresses: readonly string[];
}

/** The servers through which a peer is called, and the paths to all of them. */
export interface Via {
  readonly servers: readonly Server[];
  readonly paths: readonly Path[];
  /** They are a network's hubs, with which a member registers unasked. */
  readonly areHubs: boolean;
}

interface Answer {
  readonly at: Millis;
  readonly types: readonly number[];
  readonly path: Path;
}

/** The paths to the server's own IP addresses and, if it has a host name, those that no other server has. */
function pathsOf(server: Server, { servers, paths }: Via): Path[] {
  const isAt = ({ addresses }: Server, { remote }: Path): boolean =>
    literalDestinations(addresses).some(({ address }) => address === remote.address);
  const hasName = literalDestinations(server.addresses).length < server.addresses.length;
  return paths.filter((path) => isAt(server, path) || (hasName && !servers.some((other) => isAt(other, path))));
}

/**
 * Finds out why a peer does not answer. A server says nothing of a packet that it does not pass on (RFC 9028 §4.5), but
 * its own R1 shows that it runs, and what it offers.
 */
export class ServerChecks {
  readonly #asking = new Map<Hit, I1Sender>();
  readonly #answers = new Map<Hit, Answer>();

  constructor(private readonly replica: Replica) {}

  ask(via: Via): void {
    const { context, identities, webSockets } = this.replica;
    for (const server of this.#checkable(via)) {
      const { hit } = server;
      const local = identities.towards(hit);
      if (!local || this.#asking.has(hit)) continue;
      const sender = new I1Sender(this.replica, local, hit, policyFor(context.settings, local.version, hit).dhGroups);
      this.#asking.set(hit, sender);
      sender.sendTo([
        ...pathsOf(server, via),
        ...webSockets.standInsOf(server.addresses).map((remote) => ({ remote })),
      ]);
      context.clock.after(ASK_FOR, () => {
        sender.stop();
        this.#asking.delete(hit);
      });
    }
  }

  /** Says whether the R1 answers a question of `ask`. */
  takes(r1: Packet, path: Path): boolean {
    const sender = this.#asking.get(r1.sender);
    const identity = sender && senderIdentity(this.replica, r1, r1);
    if (!sender || !identity || isDrop(identity) || !verifySignature(r1, identity)) return false;
    sender.stop();
    this.#answers.set(r1.sender, { at: this.replica.context.clock.now(), types: r1.get(REG_INFO)?.types ?? [], path });
    return true;
  }

  /** Why nothing has come back on these paths, as "cause; fix" in words that follow the peer's name. */
  explain(peer: string, tried: readonly Path[], via: Via): string {
    if (tried.length === 0) return "could not be located: its names do not resolve, or the resolver is not running";
    const isServers = ({ remote }: Path): boolean =>
      via.paths.some((path) => path.remote.address === remote.address || this.replica.webSockets.isOpen(remote));
    const direct = tried.filter((path) => !isServers(path));
    if (via.paths.length === 0) return `does not answer at ${this.#addressesOf(direct)}: ${WHY_SILENT}`;
    const own = direct.length > 0 ? `does not answer at ${this.#addressesOf(direct)}, and ` : "";
    const verdicts = this.#checkable(via).map((server) => this.#judge(peer, server, via));
    if (verdicts.length === 0) {
      return `${own}does not answer through its server at ${
        this.#addressesOf(via.paths)
      }: it is not registered there, ` +
        "or that server is down or does not relay";
    }
    const { fix } = verdicts.find(({ fix }) => fix) ?? {};
    return `${own}${verdicts.map(({ cause }) => cause).join(", and ")}${fix ? `; ${fix}` : ""}`;
  }

  #addressesOf(paths: readonly Path[]): string {
    return [...new Set(paths.map(({ remote }) => this.replica.webSockets.describe(remote)))].join(", ");
  }

  /** A server's R1 goes to the replica that owns its HIT. */
  #checkable(via: Via): Server[] {
    return via.servers.filter((server) => this.replica.context.owns(server.hit) && pathsOf(server, via).length > 0);
  }

  #judge(peer: string, server: Server, via: Via): { cause: string; fix?: string } {
    const { clock, settings } = this.replica.context;
    const { name } = server;
    const answer = this.#answers.get(server.hit);
    const through = `cannot be reached through ${name}, which`;
    if (!answer || clock.now() - answer.at > ANSWER_HOLDS) {
      return { cause: `${through} does not answer at ${this.#addressesOf(pathsOf(server, via))}: ${WHY_SILENT}` };
    }
    const set = (settings: string): string => `on ${name}, set ${settings} under [rendezvous], and run "hipnet reload"`;
    const { types, path: { local, remote } } = answer;
    const relays = types.includes(CONTROL_RELAY);
    if (!relays && !types.includes(RENDEZVOUS)) {
      return { cause: `${through} runs but does not serve`, fix: set("serve = true and relay = true") };
    }
    // Without a relay the peer answers directly, to the address that the server sees and the standard port.
    const obstacle = local && isPrivate(local) && !isPrivate(remote.address)
      ? "is behind a NAT"
      : remote.port !== PLAIN_IP && settings.port !== HIP_UDP_PORT && `does not use port ${HIP_UDP_PORT}`;
    if (!relays && obstacle) {
      return { cause: `${through} does not relay, while this host ${obstacle}`, fix: set("relay = true") };
    }
    const cause = `is not registered with ${name}`;
    if (via.areHubs) return { cause, fix: 'it is offline, or is no member ("hipnet members" lists them)' };
    const fix = `check that hipnet runs on ${peer} with register_with = ["${name}"] under [rendezvous], ` +
      `and that ${name} lists it`;
    return { cause, fix };
  }
}
