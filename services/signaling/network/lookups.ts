import type { Findings, findMember, KnownMember } from "../../../shared/bus/contract/network.ts";
import type { BodyOf } from "../../../shared/bus/declare.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import { LsiPool } from "../../../shared/net/lsi.ts";
import type { MemberQuery } from "../../../shared/network/letters.ts";
import type { Membership } from "../../../shared/network/membership.ts";
import type { Questions } from "../../../shared/network/questions.ts";
import type { Clock, Millis } from "../../../shared/runtime/clock.ts";
import { TokenBucket } from "../../../shared/runtime/token_bucket.ts";
import { matches } from "./known_members.ts";
import type { NetworkState } from "./network_state.ts";

const ANSWER_WITHIN: Millis = 1800;
/** A program that scans the network's addresses must not use up what a hub lets one member ask. */
const lookupRate = { perSecond: 15, burst: 150 };

/** A member, nobody, or why that cannot be told. */
type Finding = KnownMember | undefined | { problem: string };

/** Finds members by name, HIT or IPv4 address. A hub answers with a certificate, so it cannot lie about one. */
export class Lookups {
  readonly #rate = new TokenBucket(lookupRate.perSecond, lookupRate.burst);

  constructor(
    private readonly clock: Clock,
    private readonly state: NetworkState,
    private readonly questions: Pick<Questions, "ask">,
    private readonly hubsToAsk: (network: Hit) => readonly Hit[],
  ) {}

  find({ query, network }: BodyOf<typeof findMember>, done: (findings: Findings) => void): void {
    const searched = this.state.all.filter((membership) =>
      (network === undefined || network === membership.network || network === membership.charter.name) &&
      (!("ipv4" in query) || new LsiPool(membership.charter.ipv4).contains(query.ipv4))
    );
    const findings: Findings = { members: [] };
    let open = searched.length;
    if (open === 0) return done(findings);
    for (const membership of searched) {
      this.#findIn(membership, query, (finding) => {
        if (finding && "problem" in finding) findings.problem = finding.problem;
        else if (finding) findings.members.push(finding);
        if (--open === 0) done(findings);
      });
    }
  }

  /** The hubs in use are asked together, since one may be dead, or may not have heard of a new member yet. */
  #findIn(membership: Membership, query: MemberQuery, done: (finding: Finding) => void): void {
    const { network, self, charter } = membership;
    if (matches({ ...self, network }, query)) return done({ ...self, network });
    const known = this.state.known.find(network, query);
    if (known && typeof membership.judge(known) !== "string") return done(known);
    const hubs = this.hubsToAsk(network);
    const silent = { problem: `no hub of ${charter.name} answers` };
    if (hubs.length === 0) return done(silent);
    if (!this.#rate.take(this.clock.now())) return done({ problem: "too many members are being looked up at once" });

    let [open, wasAnswered] = [hubs.length, false];
    const questions = hubs.map((hub) =>
      this.questions.ask(network, hub, { kind: "find", query }, ANSWER_WITHIN, (answer) => {
        const certified = answer?.kind === "found" && answer.certificate && membership.read(answer.certificate);
        const member = certified && membership.judge({ ...certified, network });
        wasAnswered ||= answer?.kind === "found";
        if (typeof member === "object" && matches(member, query)) {
          for (const question of questions) question.cancel();
          this.state.remember([member]);
          done(member);
        } else if (--open === 0) done(wasAnswered ? undefined : silent);
      })
    );
  }
}
