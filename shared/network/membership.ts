import { equalBytes } from "@noble/curves/utils.js";
import type { MembershipState, NetworkView } from "../bus/contract/network.ts";
import type { Hit } from "../net/hit.ts";
import type { Clock } from "../runtime/clock.ts";
import { Authority } from "./authority.ts";
import { amended, type Charter, type Hub } from "./charter.ts";
import type { Member } from "./member.ts";
import { NetworkTime, type WallClock } from "./network_time.ts";

const MAX_SUPERSEDED = 4;

/** Why a certificate that the authority has signed does not count. */
export type Invalidity = "revoked" | "expired";

interface Signed {
  readonly signed: Uint8Array;
  readonly charter: Charter;
}

/** This host in one network: its certificate, the charter, and the judgement of other hosts by them. */
export class Membership {
  readonly authority: Authority;
  readonly time: NetworkTime;
  /** The hubs that this host registers with. */
  nearest: Hit[] = [];
  #certificate: Uint8Array;
  #certified: Member;
  #current: Signed;
  #superseded: Signed[] = [];

  private constructor(authority: Authority, time: NetworkTime, own: Uint8Array, certified: Member, current: Signed) {
    this.authority = authority;
    this.time = time;
    this.#certificate = own;
    this.#certified = certified;
    this.#current = current;
    time.saw(Math.max(certified.issued, current.charter.signedAt));
  }

  /** Undefined unless the certificate and the charter were signed by the root. */
  static of(state: MembershipState, clock: Clock, wall: WallClock): Membership | undefined {
    const authority = Authority.of(state.root);
    const [certified, charter] = [authority?.member(state.certificate), authority?.charter(state.charter)];
    if (!authority || !certified || !charter) return undefined;
    const time = new NetworkTime(clock, wall, state.floor);
    const membership = new Membership(authority, time, state.certificate, certified, {
      signed: state.charter,
      charter,
    });
    membership.#follow(state);
    return membership;
  }

  /** By network. Those of `before` are brought up to date, so that no signature is checked twice. */
  static allOf(
    states: readonly MembershipState[],
    before: ReadonlyMap<Hit, Membership>,
    clock: Clock,
    wall: WallClock,
  ): Map<Hit, Membership> {
    return new Map(states.flatMap((state) => {
      const known = before.values().find(({ authority }) => equalBytes(authority.root, state.root));
      if (known) known.#follow(state);
      const membership = known ?? Membership.of(state, clock, wall);
      return membership ? [[membership.network, membership] as const] : [];
    }));
  }

  get network(): Hit {
    return this.authority.network;
  }

  get charter(): Charter {
    return this.#current.charter;
  }

  get signedCharter(): Uint8Array {
    return this.#current.signed;
  }

  get certificate(): Uint8Array {
    return this.#certificate;
  }

  /** This host. */
  get self(): Member {
    return amended(this.#certified, this.charter);
  }

  get role(): NetworkView["role"] {
    const index = this.charter.hubs.findIndex(({ hit }) => hit === this.#certified.hit);
    return index < 0 ? "member" : index === 0 ? "authority" : "hub";
  }

  get state(): MembershipState {
    return {
      root: this.authority.root,
      certificate: this.#certificate,
      charter: this.#current.signed,
      superseded: this.#superseded.map(({ signed }) => signed),
      floor: this.time.floor,
      ahead: this.time.ahead,
      nearest: this.nearest,
    };
  }

  get view(): NetworkView {
    const { network, charter: { name, ipv4 }, self, role } = this;
    return { network, name, ipv4, member: self, role };
  }

  hub(hit: Hit): Hub | undefined {
    return this.charter.hubs.find((hub) => hub.hit === hit);
  }

  /** The member as it counts now, or why it does not. */
  judge<Certified extends Member>(member: Certified): Certified | Invalidity {
    if ([this.#current, ...this.#superseded].some(({ charter }) => charter.revoked[member.enrolment])) return "revoked";
    return member.expires < this.time.now() ? "expired" : { ...member, ...amended(member, this.charter) };
  }

  /** What a certificate says, if this network's authority signed it. The time in it is noted. */
  read(certificate: Uint8Array): Member | undefined {
    const member = this.authority.member(certificate);
    if (member) this.time.saw(member.issued);
    return member;
  }

  /** Takes a newer certificate for this host, and says whether it was one. */
  takeCertificate(certificate: Uint8Array): boolean {
    const member = equalBytes(certificate, this.#certificate) ? undefined : this.read(certificate);
    const { hit, issued, enrolment } = this.#certified;
    if (member?.hit !== hit || (member.enrolment === enrolment ? member.issued <= issued : member.issued < issued)) {
      return false;
    }
    [this.#certificate, this.#certified] = [certificate, member];
    return true;
  }

  /** Takes a newer charter, and says whether it was one. A revocation is never forgotten before it has run out. */
  takeCharter(signed: Uint8Array): boolean {
    const charter = equalBytes(signed, this.#current.signed) ? undefined : this.authority.charter(signed);
    if (!charter || charter.version <= this.charter.version) return false;
    // They were checked against this host's other networks when it joined.
    if (charter.name !== this.charter.name || charter.ipv4 !== this.charter.ipv4) return false;
    const before = this.#current;
    this.#current = { signed, charter };
    this.time.saw(charter.signedAt);
    this.#keepSuperseded([...this.#superseded, before]);
    return true;
  }

  /** Catches up with the replica that keeps the membership. */
  #follow(state: MembershipState): void {
    this.takeCertificate(state.certificate);
    this.takeCharter(state.charter);
    const unknown = state.superseded.filter((each) => !this.#superseded.some(({ signed }) => equalBytes(signed, each)));
    this.#keepSuperseded([
      ...this.#superseded,
      ...unknown.flatMap((signed) => {
        const charter = this.authority.charter(signed);
        return charter ? [{ signed, charter }] : [];
      }),
    ]);
    this.time.saw(state.floor);
    this.time.ahead = state.ahead;
    this.nearest = state.nearest;
  }

  #keepSuperseded(candidates: readonly Signed[]): void {
    const { revoked, signedAt } = this.charter;
    this.#superseded = candidates.filter(({ charter }) =>
      Object.entries(charter.revoked).some(([enrolment, until]) => until >= signedAt && !revoked[enrolment])
    ).slice(0, MAX_SUPERSEDED);
  }
}
