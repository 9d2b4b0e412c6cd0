import { charterFound } from "../../../shared/bus/contract/network.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import type { News } from "../../../shared/network/letters.ts";
import type { Seconds } from "../../../shared/network/member.ts";
import type { Membership } from "../../../shared/network/membership.ts";
import { type Millis, seconds, type Timer } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import type { Association } from "../association/association.ts";
import type { Session } from "../session/session.ts";
import type { NetworkState } from "./network_state.ts";
import type { Post } from "./post.ts";

/** Letters that nobody has asked for leave in batches, so that a hub stays responsive while it tells thousands. */
const pace = { batch: 50, every: 10 as Millis };
/** The wait for an answer grows by half each time. */
const wait = { first: 300 as Millis, longest: seconds(10) };
/** The least time between two charters for one peer. */
const CHARTER_GAP: Millis = 200;

/** What a peer is known to hold in one network. */
interface Held {
  /** The version of its charter, and the issue of this host's certificate. */
  version: number;
  certificate: Seconds;
  /** It has sent a newer charter, and is to hear when this host has taken it. */
  isOwedAnswer: boolean;
  charterSentAt: Millis;
}

interface Conversation {
  readonly held: Map<Hit, Held>;
  attempts: number;
  timer?: Timer;
}

/**
 * Keeps every member that this host has a session with up to date with the charter and with this host's certificate.
 * This is how a hub pushes a revocation, and how a member that reaches no hub hears of it from any other.
 */
export class NewsExchange {
  readonly #conversations = new WeakMap<Session, Conversation>();
  readonly #queue = new Set<Association>();
  #isPacing = false;

  constructor(private readonly context: Context, private readonly state: NetworkState, private readonly post: Post) {}

  /** The session is new, or the memberships have changed. Nothing is sent if the peer is known to lack nothing. */
  check(association: Association): void {
    const conversation = this.#conversationOf(association);
    if (!conversation) return;
    conversation.attempts = 0;
    this.#enqueue(association);
  }

  /** Any certificate in the news has been judged already. */
  receive(association: Association, membership: Membership, news: News): void {
    const conversation = this.#conversationOf(association);
    if (!conversation || !this.#shared(association).includes(membership)) return;
    const held = heldIn(conversation, membership);
    Object.assign(held, { version: news.version, certificate: news.holds });
    const isNewer = news.version > membership.charter.version;
    if (isNewer && news.charter) {
      held.isOwedAnswer = true;
      return this.context.bus.send(charterFound, { network: membership.network, charter: news.charter });
    }
    const lacks = lacksSomething(held, membership);
    const mayPush = lacks && this.context.clock.now() - held.charterSentAt >= CHARTER_GAP;
    if (mayPush || news.wantsAnswer) this.#send(association, membership, held, { withCharter: mayPush });
    else if (isNewer) this.#send(association, membership, held, { withCharter: false });
    if (lacks && !conversation.timer) this.#repeatLater(association, conversation);
  }

  /** The networks in which the peer has shown a valid certificate, or is a hub. */
  #shared({ peer, rights }: Association): Membership[] {
    return this.state.all.filter((membership) =>
      membership.hub(peer) || rights?.memberships.some(({ network }) => network === membership.network)
    );
  }

  #conversationOf({ live, rights }: Association): Conversation | undefined {
    if (!live || !rights) return undefined;
    if (!this.#conversations.has(live)) this.#conversations.set(live, { held: new Map(), attempts: 0 });
    return this.#conversations.get(live);
  }

  #enqueue(association: Association): void {
    this.#queue.add(association);
    if (this.#isPacing) return;
    this.#isPacing = true;
    this.context.clock.after(pace.every, () => this.#work());
  }

  #work(): void {
    let sent = 0;
    for (const association of this.#queue) {
      this.#queue.delete(association);
      if (this.#tell(association) && ++sent === pace.batch) break;
    }
    this.#isPacing = this.#queue.size > 0;
    if (this.#isPacing) this.context.clock.after(pace.every, () => this.#work());
  }

  /** Most members get a charter from their hubs at the same moment, so only a hub sends one unasked. */
  #tell(association: Association): boolean {
    const conversation = this.#conversationOf(association);
    if (!conversation) return false;
    let [hasSent, isUnsettled] = [false, false];
    for (const membership of this.#shared(association)) {
      const held = heldIn(conversation, membership);
      const lacks = lacksSomething(held, membership);
      if (!lacks && !held.isOwedAnswer) continue;
      const withCharter = membership.role !== "member" && held.version > 0 && conversation.attempts === 0;
      this.#send(association, membership, held, { withCharter });
      hasSent = true;
      isUnsettled ||= lacks;
    }
    conversation.timer?.cancel();
    conversation.timer = undefined;
    if (isUnsettled) this.#repeatLater(association, conversation);
    return hasSent;
  }

  #repeatLater(association: Association, conversation: Conversation): void {
    const delay = Math.min(wait.first * 1.5 ** conversation.attempts++, wait.longest);
    conversation.timer = this.context.clock.after(delay, () => this.#enqueue(association));
  }

  #send(association: Association, membership: Membership, held: Held, { withCharter }: { withCharter: boolean }): void {
    const { network, charter: { version }, self, certificate, signedCharter } = membership;
    const charter = withCharter && held.version < version ? signedCharter : undefined;
    held.isOwedAnswer = false;
    if (withCharter) held.charterSentAt = this.context.clock.now();
    const news = {
      version,
      holds: association.rights?.memberships.find((proven) => proven.network === network)?.issued ?? 0,
      wantsAnswer: lacksSomething(held, membership),
      // Until the peer has spoken, it is taken to hold the certificate that the base exchange showed.
      certificate: held.version > 0 && held.certificate < self.issued ? certificate : undefined,
      charter,
    };
    this.post.send(association, { network, news });
  }
}

function heldIn({ held }: Conversation, { network }: Membership): Held {
  if (!held.has(network)) {
    held.set(network, { version: 0, certificate: 0, isOwedAnswer: false, charterSentAt: -Infinity });
  }
  return held.get(network)!;
}

function lacksSomething(held: Held, { charter, self }: Membership): boolean {
  return held.version < charter.version || held.certificate < self.issued;
}
