import type { z } from "zod";
import * as contract from "../../shared/bus/contract/directory.ts";
import { hello } from "../../shared/bus/contract/lifecycle.ts";
import { MAX_NETWORKS } from "../../shared/bus/contract/member_rights.ts";
import { memberships, sendLetter } from "../../shared/bus/contract/network.ts";
import { associationChanged, identities } from "../../shared/bus/contract/signaling.ts";
import type { BodyOf, Request } from "../../shared/bus/declare.ts";
import { DEFAULT_IDENTITY } from "../../shared/config/settings.ts";
import { type Hit, hitVersion } from "../../shared/net/hit.ts";
import { LsiPool } from "../../shared/net/lsi.ts";
import type { Invitation } from "../../shared/network/invitation.ts";
import { Membership } from "../../shared/network/membership.ts";
import type { WallClock } from "../../shared/network/network_time.ts";
import { Questions } from "../../shared/network/questions.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { HashedBuckets } from "../../shared/runtime/token_bucket.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import type { Shelf } from "./database.ts";
import { viewOf } from "./invitations.ts";
import { NetworkAuthority } from "./network_authority.ts";
import { ServedNetwork } from "./served_network.ts";

/** What one member may ask. Hubs are not limited here, since they copy whole lists. */
const questionRate = { perSecond: 20, burst: 200 };

/** The directory service: routes each message of the bus to the network that it concerns. */
export class Directory {
  readonly #served = new Map<Hit, ServedNetwork>();
  readonly #questions: Questions;
  readonly #rates: HashedBuckets;
  #memberships = new Map<Hit, Membership>();
  #self?: Hit;

  constructor(private readonly context: Context, private readonly shelf: Shelf, private readonly wall: WallClock) {
    const { bus } = context;
    this.#questions = new Questions(context, "directory");
    this.#rates = new HashedBuckets(questionRate.perSecond, questionRate.burst, context.random(4));
    for (const network of shelf.networks()) this.#open(network);

    bus.on(identities, (body) => {
      this.#self = body.identities.find(({ name, hit }) => name === DEFAULT_IDENTITY && hitVersion(hit) === 2)?.hit;
    });
    bus.on(memberships, (body) => this.#update(body));
    bus.on(contract.questionReceived, (asked) => this.#answer(asked));
    bus.on(associationChanged, ({ peer, session }) => {
      for (const served of this.#served.values()) served.associationChanged(peer, !!session);
    });
    bus.on(hello, ({ service, instance }) => {
      if (service !== "signaling" && instance !== context.instance) return;
      for (const served of this.#served.values()) served.tellSignaling({ again: true });
    });
    this.#serveRequests();
  }

  #serveRequests(): void {
    const reading = { changesRecords: false };
    this.#serve(contract.createNetwork, (body) => this.#create(body));
    this.#serve(contract.restore, (body) => this.#restore(body));
    this.#serve(contract.invite, ({ network, terms, valid }) => {
      return this.#of(network).asAuthority((authority) => authority.invite(terms, valid), reading);
    });
    this.#serve(contract.listInvitations, ({ network }) =>
      this.#of(network).asAuthority(({ invitations, time }) => ({
        invitations: invitations.all().filter(({ founding }) => !founding).map((each) => viewOf(each, time.now())),
      }), reading));
    this.#serve(contract.withdrawInvitation, ({ network, id }) => {
      return this.#of(network).asAuthority((authority) => authority.withdraw(id), reading);
    });
    this.#serve(contract.revoke, ({ network, query }) => {
      return this.#of(network).asAuthority((authority) => authority.revoke(query, { bar: true }));
    });
    this.#serve(contract.amend, ({ network, query, ...changes }) => {
      return this.#of(network).asAuthority((authority) => authority.amend(query, changes));
    });
    this.#serve(contract.publishPolicy, ({ network, policy, source }) =>
      this.#of(network).asAuthority((authority) => ({
        unknown: authority.publishPolicy(policy, source),
        version: authority.office.charter.version,
      }), reading));
    this.#serve(contract.policySource, ({ network }) => {
      return this.#of(network).asAuthority(({ policySource }) => ({ source: policySource }), reading);
    });
    this.#serve(contract.backUp, ({ network }) => {
      this.#of(network).storePresences();
      return this.#of(network).asAuthority(() => ({ file: this.shelf.backUp(network) }), reading);
    });
  }

  #serve<Body extends z.ZodType, Reply extends z.ZodType>(
    request: Request<Body, Reply>,
    handler: (body: z.output<Body>) => z.output<Reply>,
  ): void {
    this.context.bus.serve(request, (body, answer) => {
      try {
        answer.ok(handler(body));
      } catch (error) {
        answer.fail(error instanceof UserError ? error.message : causeOf(error));
      }
    });
  }

  #update(body: BodyOf<typeof memberships>): void {
    const before = this.#memberships;
    this.#memberships = Membership.allOf(body.memberships, before, this.context.clock, this.wall);
    for (const { network, role } of this.#memberships.values()) if (role !== "member") this.#open(network);
    for (const [network, served] of this.#served) {
      const membership = this.#memberships.get(network);
      served.update(membership);
      // A copy can be had again. The authority's database goes only when its last member leaves.
      if (!served.holdsKey && (membership?.role ?? "member") === "member") this.#remove(network);
    }
    this.context.ready();
  }

  #answer(asked: BodyOf<typeof contract.questionReceived>): void {
    const { bus, clock, counters } = this.context;
    const { network, from, id, question } = asked;
    const served = this.#served.get(network);
    const isHub = this.#memberships.get(network)?.hub(from) !== undefined;
    if (!isHub && !this.#rates.take(from, clock.now())) return counters.drop("question-rate");
    const dissolves = question.kind === "leave" && from === this.#self && served?.isOnlyMember(from);
    if (dissolves) this.#remove(network);
    const answer = dissolves ? { kind: "done" as const } : served?.answer(asked);
    if (!answer) return counters.drop("question-not-allowed");
    const to = question.kind === "copy" || question.kind === "changed" ? "directory" : "signaling";
    bus.send(sendLetter, { to: from, letter: { network, id, answer, to } });
  }

  /** If an earlier attempt was interrupted before this host had joined, its network is replaced. */
  #create({ name, addresses, ipv4 }: BodyOf<typeof contract.createNetwork>): Invitation {
    const problem = LsiPool.problemOf(ipv4);
    if (problem) throw new UserError(`${JSON.stringify(ipv4)} ${problem}`);
    if (this.#memberships.values().some(({ charter }) => charter.name === name)) {
      throw new UserError(`this host is in a network called ${name} already`);
    }
    if (this.#memberships.size >= MAX_NETWORKS) {
      throw new UserError(`a host can be in ${MAX_NETWORKS} networks at most`);
    }
    for (const [network, served] of this.#served) if (served.isUnfounded(name)) this.#remove(network);
    const [network, fill] = NetworkAuthority.found(name, ipv4, (length) => this.context.random(length));
    const database = this.shelf.open(network);
    fill(database);
    database.close();
    return this.#inviteFounder(network, addresses);
  }

  #restore({ file, addresses }: BodyOf<typeof contract.restore>): Invitation {
    const backup = this.shelf.openBackup(file);
    const authority = NetworkAuthority.isIn(backup) && new NetworkAuthority(backup, this.context, this.wall);
    backup.close();
    if (!authority || authority.office.charter.hubs.length === 0) {
      throw new UserError('the file holds no authority; make it with "hipnet network backup"');
    }
    const { public: { network }, office: { charter: { hubs } } } = authority;
    this.#served.get(network)?.close();
    this.#served.delete(network);
    this.shelf.restore(file, network);
    const held = this.#memberships.get(network);
    return this.#inviteFounder(network, addresses ?? (held?.hub(held.self.hit) ?? hubs[0]).addresses);
  }

  #inviteFounder(network: Hit, addresses: string[]): Invitation {
    const self = this.#self;
    if (!self) throw new UserError("signaling has not started yet; try again");
    return this.#open(network).asAuthority((authority) => authority.inviteFounder(self, addresses));
  }

  #of(network: Hit): ServedNetwork {
    const served = this.#served.get(network);
    if (!served) throw new UserError("this host is not a hub of that network; run this on its authority");
    return served;
  }

  #open(network: Hit): ServedNetwork {
    const served = this.#served.get(network) ??
      new ServedNetwork(this.context, this.#questions, network, this.shelf.open(network), this.wall);
    this.#served.set(network, served);
    return served;
  }

  #remove(network: Hit): void {
    this.#served.get(network)?.close();
    this.#served.delete(network);
    this.shelf.remove(network);
  }
}
