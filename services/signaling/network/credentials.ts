import { equalBytes } from "@noble/ciphers/utils.js";
import { utf8ToBytes } from "@noble/hashes/utils.js";
import { setInvitations } from "../../../shared/bus/contract/directory.ts";
import type { MemberRights, Proven } from "../../../shared/bus/contract/member_rights.ts";
import { hashes } from "../../../shared/crypto/hashes.ts";
import { type Hit, hitToBytes } from "../../../shared/net/hit.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import { hashOfSecret } from "../../../shared/network/invitation.ts";
import type { Invalidity, Membership } from "../../../shared/network/membership.ts";
import { HashedBuckets } from "../../../shared/runtime/token_bucket.ts";
import { concat } from "../../../shared/wire/bytes.ts";
import { CERT, INVITATION, NETWORK_TAG_BYTES, NETWORK_TAGS, X509 } from "../../../shared/wire/parameters/network.ts";
import type { Parameters } from "../../../shared/wire/tlv.ts";
import { type Drop, drop } from "../core/outcome.ts";
import type { Replica } from "../core/replica.ts";
import type { CredentialHooks, Shown } from "../exchange/hooks.ts";
import type { Session } from "../session/session.ts";
import type { Guests } from "./guests.ts";
import type { NetworkState } from "./network_state.ts";
import { rightsOf } from "./rights.ts";

/** Wrong invitations from one address. */
const guessRate = { perSecond: 0.2, burst: 10 };

const NOTHING: Shown = { clear: [], hidden: [] };

/** It is tied to the responder, so that a host outside the network cannot copy it to draw certificates out of others. */
function tagOf(network: Hit, responder: Hit): Uint8Array {
  const hashed = concat(utf8ToBytes("hipnet network"), hitToBytes(network), hitToBytes(responder));
  return hashes.sha256(hashed).subarray(0, NETWORK_TAG_BYTES);
}

/** What a peer's certificates have shown. */
interface Reading {
  readonly proven: Proven[];
  readonly invalid: { membership: Membership; why: Invalidity | "forged" }[];
}

/** Shows this host's certificates in the base exchange, and judges the peer's (RFC 8002). No hub is asked. */
export class Credentials implements CredentialHooks {
  /** By network, where this host holds the authority. */
  readonly #invitations = new Map<Hit, ReadonlySet<string>>();
  readonly #guesses: HashedBuckets;
  readonly #tags = new WeakMap<Membership, Uint8Array>();

  constructor(
    private readonly replica: Replica,
    private readonly state: NetworkState,
    private readonly guests: Guests,
  ) {
    this.#guesses = new HashedBuckets(guessRate.perSecond, guessRate.burst, replica.random(4));
    replica.context.bus.on(setInvitations, ({ network, hashes }) => this.#invitations.set(network, new Set(hashes)));
  }

  /** A peer that the settings list, and that is not known as a member, is offered plain RFC 7401. */
  offeredTags(local: Hit, initiator: Hit | undefined): Uint8Array[] {
    const isPlain = initiator && this.replica.peers.names(initiator) && !this.mayBeMember(initiator);
    return local === this.state.self && !isPlain ? this.state.all.map((membership) => this.#ownTag(membership)) : [];
  }

  mayBeMember(peer: Hit): boolean {
    return this.state.all.some((membership) => this.#knows(membership, peer));
  }

  areRead(local: Hit): boolean {
    return local === this.state.self && this.state.all.length > 0;
  }

  announcedIn(i2: Parameters, local: Hit): boolean {
    return this.areRead(local) && i2.has(NETWORK_TAGS);
  }

  inI2(session: Session, r1: Parameters): Shown {
    const { local, peer } = session.link;
    if (local.hit !== this.state.self || !session.link.keys.encrypts) return NOTHING;
    const offered = r1.get(NETWORK_TAGS) ?? [];
    const shared = this.state.all.filter((membership) =>
      this.#knows(membership, peer) || offered.some((tag) => equalBytes(tag, tagOf(membership.network, peer)))
    );
    const { joining } = this.state;
    if (shared.length === 0 && joining?.hub !== peer) return NOTHING;
    const { clear, hidden } = this.#show(shared, peer);
    return { clear, hidden: joining?.hub === peer ? [...hidden, INVITATION.of(joining.secret)] : hidden };
  }

  /** A certificate is shown only to a host that has shown one of the same network. */
  inR2(session: Session, rights: MemberRights | undefined): Shown {
    const shared = rights?.memberships.flatMap(({ network }) => this.state.get(network) ?? []) ?? [];
    return shared.length > 0 && session.link.keys.encrypts ? this.#show(shared, session.link.local.hit) : NOTHING;
  }

  /** A hub lets in as a guest, who can do nothing but ask, a host with an invitation or an expired certificate. */
  judgeI2(local: Hit, peer: Hit, i2: Parameters, address: IpAddress): MemberRights | Drop {
    const { proven, invalid } = this.#read(local, peer, local, i2);
    if (proven.length > 0) return rightsOf(this.state, proven);
    const secret = local === this.state.self ? i2.get(INVITATION) : undefined;
    const mayRenew = invalid.some(({ membership, why }) => why === "expired" && membership.role !== "member");
    const refusal = secret
      ? this.#checkInvitation(secret, address)
      : mayRenew
      ? undefined
      : refusalOf(invalid, address);
    if (refusal) return refusal;
    return this.guests.admit({ local, peer })
      ? rightsOf(this.state, [])
      : drop("too-many-guests", { notify: "RESPONDER_BUSY_PLEASE_RETRY" });
  }

  /** A hub is known by its HIT, so it can be asked even when this host cannot judge its certificate. */
  judgeR2(local: Hit, peer: Hit, r2: Parameters): MemberRights | Drop | undefined {
    if (local !== this.state.self || (this.state.all.length === 0 && !this.state.joining)) return undefined;
    const { proven, invalid } = this.#read(local, peer, peer, r2);
    if (proven.length > 0 || this.state.isHub(peer)) return rightsOf(this.state, proven);
    const [first] = invalid;
    const problem = first ? `${complaints[first.why]} ${first.membership.charter.name}` : "is not a member";
    return drop("not-a-member", { problem });
  }

  #checkInvitation(secret: Uint8Array, address: IpAddress): Drop | undefined {
    const now = this.replica.context.clock.now();
    if (!this.#guesses.has(address, now)) return drop("invitation-rate", { notify: "RESPONDER_BUSY_PLEASE_RETRY" });
    const own = this.state.all.filter(({ role }) => role === "authority");
    const lists = own.map(({ network }) => this.#invitations.get(network));
    if (lists.some((hashes) => hashes?.has(hashOfSecret(secret)))) return undefined;
    if (lists.includes(undefined)) return drop("no-directory", { notify: "RESPONDER_BUSY_PLEASE_RETRY" });
    this.#guesses.take(address, now);
    return drop("unknown-invitation", { notify: "UNKNOWN_INVITATION" });
  }

  #knows(membership: Membership, peer: Hit): boolean {
    return !!membership.hub(peer) || !!this.state.known.get(membership.network, peer);
  }

  #ownTag(membership: Membership): Uint8Array {
    if (!this.#tags.has(membership)) this.#tags.set(membership, tagOf(membership.network, this.state.self));
    return this.#tags.get(membership)!;
  }

  /** Each certificate is a group of its own, since the receiver has the authority's. */
  #show(memberships: readonly Membership[], responder: Hit): Shown {
    return {
      clear: [NETWORK_TAGS.of(memberships.map(({ network }) => tagOf(network, responder)))],
      hidden: memberships.map(({ certificate }, i) =>
        CERT.of({ group: i + 1, count: 1, id: 1, type: X509, certificate })
      ),
    };
  }

  /** At most one signature is checked for each of this host's networks. */
  #read(local: Hit, peer: Hit, responder: Hit, contents: Parameters): Reading {
    const reading: Reading = { proven: [], invalid: [] };
    const [tags, certificates] = [contents.get(NETWORK_TAGS) ?? [], contents.all(CERT)];
    for (const membership of local === this.state.self ? this.state.all : []) {
      const tag = tagOf(membership.network, responder);
      const shown = certificates[tags.findIndex((each) => equalBytes(each, tag))];
      if (!shown) continue;
      const member = shown.type === X509 ? membership.read(shown.certificate) : undefined;
      const judged = member?.hit === peer ? membership.judge({ ...member, network: membership.network }) : "forged";
      if (typeof judged === "string") reading.invalid.push({ membership, why: judged });
      else reading.proven.push(judged);
    }
    return reading;
  }
}

const complaints = {
  revoked: "has been revoked from",
  expired: "has a certificate that has expired, by this host's clock, for",
  forged: "shows a certificate that is not its own or not valid for",
};

/** RFC 8002 §5. */
function refusalOf([first]: Reading["invalid"], address: IpAddress): Drop {
  if (!first) return drop("not-a-member", { notify: "CREDENTIALS_REQUIRED" });
  return drop("not-a-member", {
    notify: first.why === "revoked" ? "MEMBER_REVOKED" : "INVALID_CERTIFICATE",
    problem: `at ${address} ${complaints[first.why]} ${first.membership.charter.name}`,
  });
}
