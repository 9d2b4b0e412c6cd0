import type { Answer } from "../../../shared/bus/bus.ts";
import type { AssociationView } from "../../../shared/bus/contract/signaling.ts";
import { NULL_HIT } from "../../../shared/net/hit.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import { type Endpoint, formatEndpoint } from "../../../shared/net/path.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import type { Packet } from "../../../shared/wire/packet.ts";
import { verifySignature } from "../../../shared/wire/signature.ts";
import type { Identity } from "../core/identities.ts";
import { drop, isDrop, type Outcome } from "../core/outcome.ts";
import { policyFor } from "../core/policy.ts";
import type { Replica } from "../core/replica.ts";
import type { Arrival } from "../core/way.ts";
import { I1Sender } from "../exchange/i1_sender.ts";
import { senderIdentity } from "../exchange/sender_identity.ts";
import type { Associations } from "./associations.ts";

const GIVE_UP = seconds(5);

interface Discovery {
  readonly answer: Answer<AssociationView>;
  end(): void;
}

/** Opportunistic mode (RFC 7401 §4.1.8): calls an address, and takes whichever identity answers there. */
export class Discoveries {
  readonly #replica: Replica;
  readonly #associations: Associations;
  readonly #pending = new Map<IpAddress, Discovery>();

  constructor(replica: Replica, associations: Associations) {
    this.#replica = replica;
    this.#associations = associations;
  }

  start(remote: Endpoint, answer: Answer<AssociationView>): void {
    const { context: { settings, clock }, identities } = this.#replica;
    if (!settings.access.opportunistic) {
      return answer.fail("opportunistic mode is off; set access.opportunistic = true");
    }
    if (this.#pending.has(remote.address)) return answer.fail(`${remote.address} is already being called`);
    // A host that cannot tell who will answer shows its anonymous identity, if it has one.
    const local = identities.all.find(({ anonymous }) => anonymous) ?? identities.all[0];
    const sender = new I1Sender(this.#replica, local, NULL_HIT, policyFor(settings, local.version).dhGroups);
    const timer = clock.after(GIVE_UP, () => {
      end();
      answer.fail(`nothing at ${formatEndpoint(remote)} answers an opportunistic I1`);
    });
    const end = (): void => {
      sender.stop();
      timer.cancel();
      this.#pending.delete(remote.address);
    };
    this.#pending.set(remote.address, { answer, end });
    sender.sendTo([{ remote }]);
  }

  /** An R1 from a HIT that this host has not called. */
  onR1(local: Identity, r1: Packet, arrival: Arrival): Outcome {
    const discovery = this.#pending.get(arrival.path.remote.address);
    if (!discovery) return drop("unexpected-r1");
    const responder = senderIdentity(this.#replica, r1, r1);
    if (isDrop(responder)) return drop(responder.reason, { problem: responder.problem });
    if (!verifySignature(r1, responder)) return drop("bad-signature");
    const association = this.#associations.open(local, r1.sender);
    if (!association) return drop("too-many-associations");
    discovery.end();
    if (association.live) return discovery.answer.ok(association.view());
    association.dialled = true;
    association.lastPath = arrival.path;
    association.connect(discovery.answer);
    return association.initiation?.onR1(r1, arrival);
  }
}
