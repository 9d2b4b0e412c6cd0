import type { Answer as BusAnswer } from "../../../shared/bus/bus.ts";
import { MAX_NETWORKS } from "../../../shared/bus/contract/member_rights.ts";
import type { hubRefused, join } from "../../../shared/bus/contract/network.ts";
import type { BodyOf, ReplyOf } from "../../../shared/bus/declare.ts";
import type { HostIdentity } from "../../../shared/crypto/identity.ts";
import type { Answer } from "../../../shared/network/letters.ts";
import { KEY_RULE } from "../../../shared/network/member.ts";
import { Membership } from "../../../shared/network/membership.ts";
import type { Questions } from "../../../shared/network/questions.ts";
import { seconds, type Timer } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { printable } from "../../../shared/runtime/printable.ts";
import { causeOf } from "../../../shared/runtime/user_error.ts";
import type { NetworkState } from "./network_state.ts";

const JOIN_WITHIN = seconds(12);
const welcome = { within: seconds(3), firstWait: 30 };

type Request = BodyOf<typeof join>;
type Caller = BusAnswer<ReplyOf<typeof join>>;

/** Joins one network at a time. A second request takes the place of the first, whose caller may have gone. */
export class Joining {
  #current?: { request: Request; caller: Caller; question: Timer; cause?: string };

  constructor(
    private readonly context: Context,
    private readonly state: NetworkState,
    private readonly questions: Pick<Questions, "ask">,
    private readonly identity: HostIdentity,
  ) {}

  /** `isRevoked` says that the membership which this host has of that network is of no use. */
  start(request: Request, caller: Caller, { isRevoked }: { isRevoked: boolean }): void {
    const { invitation, invitation: { network, hub, secret, forHub }, name, addresses } = request;
    const existing = this.state.get(network);
    const addsNothing = !isRevoked && hub !== this.identity.hit && !(forHub && existing?.role === "member");
    if (existing && addsNothing) return caller.ok({ ...existing.view, already: true });
    if (!existing && this.state.all.length >= MAX_NETWORKS) {
      return caller.fail(`a host can be in ${MAX_NETWORKS} networks at most; leave one first`);
    }
    if (this.identity.weak || this.identity.type === "dsa") return caller.fail(KEY_RULE);
    this.#fail("another join has begun");
    this.state.joining = invitation;
    this.state.announce();
    const { algorithm, bytes } = this.identity;
    const question = this.questions.ask(
      network,
      hub,
      { kind: "join", secret, hostId: { algorithm, bytes }, name, addresses },
      JOIN_WITHIN,
      (answer) => this.#answered(answer),
    );
    this.#current = { request, caller, question };
  }

  refused({ hub, cause, error }: BodyOf<typeof hubRefused>): void {
    if (hub !== this.#current?.request.invitation.hub) return;
    this.#current.cause = cause;
    if (error !== "UNKNOWN_INVITATION") return;
    this.#fail(
      "the hub does not know the invitation: it ended long ago, or was made before a restore; ask for a new one",
    );
  }

  #answered(answer: Answer | undefined): void {
    const { request: { invitation }, caller, cause } = this.#current!;
    if (answer?.kind === "refused") return this.#fail(printable(answer.cause));
    if (answer?.kind !== "enrolled") {
      return this.#fail(cause ?? `the directory at ${invitation.addresses.join(", ")} does not answer; try again`);
    }
    const { clock } = this.context;
    const { root, certificate, charter, time } = answer;
    const before = this.state.get(invitation.network)?.state;
    const kept = { superseded: before ? [...before.superseded, before.charter] : [], nearest: before?.nearest ?? [] };
    const state = { root, certificate, charter, floor: before?.floor ?? 0, ahead: 0, ...kept };
    const membership = Membership.of(state, clock, this.state.wall);
    if (membership?.network !== invitation.network || membership.self.hit !== this.identity.hit) {
      return this.#fail("the hub answered with a certificate that is not of the invitation's network");
    }
    if (before) membership.takeCharter(before.charter);
    membership.time.calibrate(time);
    const { name } = membership.charter;
    if (this.state.all.some((other) => other.charter.name === name && other.network !== membership.network)) {
      return this.#fail(`this host is in another network called ${name}; leave that one first`);
    }
    try {
      this.state.joining = undefined;
      this.state.set(membership.network, membership);
    } catch (error) {
      return this.#fail(`${causeOf(error)}; make room, and join again with the same invitation`);
    }
    this.#current = undefined;
    this.context.log.info(`joined ${name}`, { name: membership.self.name });
    // The hub takes this host for a guest until a new base exchange has shown the certificate, and answers only then.
    const done = (): void => caller.ok({ ...membership.view, already: false });
    this.questions.ask(membership.network, invitation.hub, { kind: "here" }, welcome.within, done, welcome.firstWait);
  }

  #fail(cause: string): void {
    if (!this.#current) return;
    const { caller, question } = this.#current;
    this.#current = this.state.joining = undefined;
    question.cancel();
    this.state.announce();
    caller.fail(cause);
  }
}
