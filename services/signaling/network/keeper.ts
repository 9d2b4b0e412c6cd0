import type { Answer } from "../../../shared/bus/bus.ts";
import * as contract from "../../../shared/bus/contract/network.ts";
import type { BodyOf, ReplyOf } from "../../../shared/bus/declare.ts";
import type { HostIdentity } from "../../../shared/crypto/identity.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import { overlaps } from "../../../shared/net/prefix.ts";
import type { Membership } from "../../../shared/network/membership.ts";
import { Questions } from "../../../shared/network/questions.ts";
import { minutes, seconds, Timers } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { causeOf } from "../../../shared/runtime/user_error.ts";
import { HubContact } from "./hub_contact.ts";
import { Joining } from "./joining.ts";
import { Lookups } from "./lookups.ts";
import type { NetworkState } from "./network_state.ts";
import { Renewal } from "./renewal.ts";

const ANSWER_WITHIN = seconds(3);
/** How often the networks' time is stored, and what has expired is dropped. */
const REVIEW_EVERY = minutes(10);
const NOT_A_MEMBER = "this host is not a member of that network";

interface Duties {
  readonly membership: Membership;
  readonly hubs: HubContact;
  readonly renewal: Renewal;
}

/** What one replica does for the whole host: it joins and leaves, keeps each membership alive, and looks members up. */
export class Keeper {
  readonly #questions: Questions;
  readonly #joining: Joining;
  readonly #duties = new Map<Hit, Duties>();
  readonly #timers: Timers<"review" | "update">;

  constructor(private readonly context: Context, private readonly state: NetworkState, identity: HostIdentity) {
    const { bus, clock } = context;
    const questions = this.#questions = new Questions(context, "signaling");
    const lookups = new Lookups(clock, state, questions, (network) => this.#duties.get(network)?.hubs.toAsk ?? []);
    this.#joining = new Joining(context, state, questions, identity);
    this.#timers = new Timers(clock);

    bus.on(contract.charterFound, ({ network, charter }) => state.get(network)?.takeCharter(charter) && state.commit());
    bus.on(contract.hubRefused, (refusal) => {
      this.#joining.refused(refusal);
      for (const { hubs } of this.#duties.values()) {
        hubs.failed(refusal.hub, { revoked: refusal.error === "MEMBER_REVOKED" });
      }
    });
    bus.on(contract.findMember, (search) => {
      lookups.find(search, (findings) => bus.send(contract.memberFound, { ...search, ...findings }));
    });
    bus.serve(contract.lookUpMember, (search, answer) => lookups.find(search, (findings) => answer.ok(findings)));
    bus.serve(contract.join, (request, answer) => {
      const duties = this.#duties.get(request.invitation.network);
      this.#joining.start(request, answer, { isRevoked: !!duties && this.#isRevoked(duties) });
    });
    bus.serve(contract.leave, ({ network }, answer) => this.#leave(network, answer));
    bus.serve(contract.listMembers, (page, answer) => this.#list(page, answer));
    bus.serve(contract.networkStatus, (_, answer) => {
      answer.ok({ networks: [...this.#duties.values()].map((duties) => this.#status(duties)) });
    });
  }

  /** Starts and stops the duties to match the memberships, or stops all if another replica is the keeper. */
  update(): void {
    const { context: { clock }, state } = this;
    const wanted = state.isKeeper ? state.all : [];
    for (const [network, { membership, hubs, renewal }] of this.#duties) {
      if (wanted.includes(membership)) continue;
      hubs.stop();
      renewal.stop();
      this.#duties.delete(network);
    }
    // The duties change the membership themselves, and must not be called back in the middle of it.
    const commit = (): void => this.#timers.set("update", 0, () => state.commit());
    for (const membership of wanted) {
      const duties: Duties = this.#duties.get(membership.network) ?? {
        membership,
        hubs: new HubContact(clock, this.#questions, membership, commit),
        renewal: new Renewal(clock, this.#questions, membership, {
          renewed: commit,
          isCutOff: () => duties.hubs.isCutOff,
          offers: () => this.context.settings.routing.offer,
        }),
      };
      this.#duties.set(membership.network, duties);
      duties.hubs.update();
      duties.renewal.check();
    }
    if (wanted.length > 0 && !this.#timers.has("review")) {
      this.#timers.set("review", REVIEW_EVERY, () => state.commit());
    }
  }

  /** This host's addresses have changed, so other hubs may be the nearest. */
  moved(): void {
    for (const { hubs } of this.#duties.values()) hubs.survey();
  }

  #isRevoked({ membership, hubs, renewal }: Duties): boolean {
    return hubs.isRevoked || renewal.isRevoked || membership.judge(membership.self) === "revoked";
  }

  /** A member leaves whether or not the authority answers. The authority itself leaves only as the last member. */
  #leave(network: Hit, caller: Answer<ReplyOf<typeof contract.leave>>): void {
    const membership = this.state.get(network);
    if (!membership) return caller.fail(NOT_A_MEMBER);
    const { charter, role } = membership;
    this.#questions.ask(network, charter.hubs[0].hit, { kind: "leave" }, ANSWER_WITHIN, (answer) => {
      if (role === "authority" && answer?.kind !== "done") {
        return caller.fail(`this host holds the authority of ${charter.name}, and can leave only as its last member`);
      }
      try {
        this.state.set(network, undefined);
        caller.ok({ told: answer?.kind === "done" });
      } catch (error) {
        caller.fail(causeOf(error));
      }
    });
  }

  #list(
    { network, after }: BodyOf<typeof contract.listMembers>,
    caller: Answer<ReplyOf<typeof contract.listMembers>>,
    hubs: readonly Hit[] = this.#duties.get(network)?.hubs.toAsk ?? [],
  ): void {
    const duties = this.#duties.get(network);
    if (!duties) return caller.fail(NOT_A_MEMBER);
    if (hubs.length === 0) return caller.fail(this.#problem(duties) ?? "no hub answers, and only they have the list");
    this.#questions.ask(network, hubs[0], { kind: "list", after }, ANSWER_WITHIN, (answer) => {
      if (answer?.kind === "listed") caller.ok(answer);
      else this.#list({ network, after }, caller, hubs.slice(1));
    });
  }

  #status(duties: Duties): contract.NetworkStatus {
    const { membership: { view, charter, authority, certificate, time }, hubs } = duties;
    const documents = { charter, root: authority.root, certificate };
    return { ...view, ...documents, now: time.now(), hubs: hubs.status, problem: this.#problem(duties) };
  }

  #problem(duties: Duties): string | undefined {
    const { membership, membership: { self, charter: { name, ipv4 } }, hubs, renewal } = duties;
    if (this.#isRevoked(duties)) return `this host was revoked from ${name}; join with a new invitation, or leave`;
    if (membership.judge(self) === "expired") {
      return `the certificate for ${name} has expired, or this host's clock is ahead; ${
        renewal.problem ?? "renewing it"
      }`;
    }
    if (hubs.isCutOff) return `no hub of ${name} answers, so only members that have not moved can be reached`;
    const earlier = this.state.all.slice(0, this.state.all.indexOf(membership));
    const clash = earlier.find(({ charter }) => overlaps(charter.ipv4, ipv4));
    return clash ? `its IPv4 prefix ${ipv4} overlaps that of ${clash.charter.name}, which wins` : renewal.problem;
  }
}
