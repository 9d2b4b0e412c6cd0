import type { HostIdentity } from "../../../shared/crypto/identity.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import { FIRST_STATUS_TYPE, type NotifyName, notifyName, notifyTypes } from "../../../shared/registry/notifications.ts";
import { CallerLog } from "../../../shared/runtime/caller_log.ts";
import { TokenBucket } from "../../../shared/runtime/token_bucket.ts";
import { HEADER_BYTES, type Packet } from "../../../shared/wire/packet.ts";
import { NOTIFICATION } from "../../../shared/wire/parameters/base.ts";
import { verifySignature } from "../../../shared/wire/signature.ts";
import type { Association } from "../association/association.ts";
import { buildNotify } from "../core/build_notify.ts";
import type { Identity } from "../core/identities.ts";
import { type Drop, drop, isDrop, type Outcome } from "../core/outcome.ts";
import type { Replica } from "../core/replica.ts";
import type { Arrival } from "../core/way.ts";
import { senderIdentity } from "../exchange/sender_identity.ts";
import type { Networks } from "../network/networks.ts";

/** Each NOTIFY costs a signature, made or checked. */
const NOTIFIES_PER_SECOND = 20;

/** What the user can do about a peer's error. */
const advice: Partial<Record<NotifyName, (peer: string, local: Hit) => string>> = {
  BLOCKED_BY_POLICY: (peer, local) => `On ${peer}, run: hipnet add NAME ${local}`,
  NO_DH_PROPOSAL_CHOSEN: () => "List a common group in crypto.dh_groups on both hosts",
  INVALID_DH_CHOSEN: () => "List a common group in crypto.dh_groups on both hosts",
  NO_HIP_PROPOSAL_CHOSEN: () => "List a common cipher in crypto.hip_ciphers on both hosts",
  INVALID_HIP_CIPHER_CHOSEN: () => "List a common cipher in crypto.hip_ciphers on both hosts",
  NO_ESP_PROPOSAL_CHOSEN: () => "List a common suite in crypto.esp_suites on both hosts",
  INVALID_ESP_TRANSFORM_CHOSEN: () => "List a common suite in crypto.esp_suites on both hosts",
  UNSUPPORTED_HIT_SUITE: () => "Use an identity with another type of key towards it",
  UNSUPPORTED_CRITICAL_PARAMETER_TYPE: () => 'It may lack mobility; keep exchange.locators = "none"',
  AUTHENTICATION_FAILED: () => "If it runs another implementation, set its dialect",
  HIP_MAC_FAILED: () => "If it runs another implementation, set its dialect",
  RESPONDER_BUSY_PLEASE_RETRY: () => "It is overloaded; try again later",
  CREDENTIALS_REQUIRED: () => "It is in none of this host's networks",
  INVALID_CERTIFICATE: () => 'By its clock the certificate of this host has expired; see "hipnet status" on both',
  MEMBER_REVOKED: () => "This host is no longer a member; join with a new invitation",
  POST_QUANTUM_REQUIRED: () => 'It requires post-quantum keys; set post_quantum = "prefer" here',
  REG_REQUIRED: (peer) => `Add ${peer} to rendezvous.register_with`,
  NO_VALID_HIP_TRANSPORT_MODE: () => "List a common mode in signaling_modes on both hosts",
  CONNECTIVITY_CHECKS_FAILED: () => "No path joins the two hosts; set rendezvous.relay = true on the server",
  MESSAGE_NOT_RELAYED: () => "The host behind it is not registered there",
};

/** Tells both ends why a packet was refused, and reads what peers tell this host, each at a bounded rate. */
export class Notifier {
  readonly #replica: Replica;
  readonly #callers: CallerLog;
  readonly #sent = new TokenBucket(NOTIFIES_PER_SECOND, NOTIFIES_PER_SECOND);
  readonly #received = new TokenBucket(NOTIFIES_PER_SECOND, NOTIFIES_PER_SECOND);

  constructor(replica: Replica, private readonly networks: Pick<Networks, "receive" | "failed">) {
    this.#replica = replica;
    this.#callers = new CallerLog(replica.context, "signaling");
  }

  refused(local: Identity, packet: Packet, arrival: Arrival, { reason, notify, data, problem }: Drop): void {
    const { clock, log } = this.#replica.context;
    if (packet.type === "I2" && (notify || problem)) {
      const { address } = arrival.path.relayTo ?? arrival.path.remote;
      const isUnlisted = reason === "unlisted-peer" || notify === "CREDENTIALS_REQUIRED";
      const detail = isUnlisted ? undefined : (problem ?? `was told ${notify}`).slice(0, 512);
      this.#callers.note({ hit: packet.sender, reason: isUnlisted ? "unlisted" : "refused", detail, address });
    }
    if (!(notify || problem) || !this.#sent.take(clock.now())) return;
    if (problem) log.warn(`${this.#replica.nameOf(packet.sender)} ${problem}`);
    if (!notify) return;
    // RFC 6261 §3.3 and RFC 9028 §5.10 quote the header of the refused packet.
    const quotes = notifyTypes[notify] >= notifyTypes.NO_VALID_NAT_TRAVERSAL_MODE_PARAMETER;
    const quoted = data ?? (quotes ? packet.bytes.subarray(0, HEADER_BYTES) : undefined);
    this.#replica.send(buildNotify(local, packet.sender, notify, quoted), arrival);
  }

  /** RFC 7401 §6.13. A NOTIFY can be replayed, so it informs the user and at most shortens a wait. */
  received(association: Association | undefined, packet: Packet, arrival: Arrival): Outcome {
    const replica = this.#replica;
    const first = packet.get(NOTIFICATION);
    if (first?.type === notifyTypes.LETTER) {
      return association && arrival.carrier === "esp"
        ? this.networks.receive(association, first.data)
        : drop("bad-letter");
    }
    const types = packet.all(NOTIFICATION).map(({ type }) => type);
    if (types.includes(notifyTypes.NAT_KEEPALIVE)) association?.live?.checks.heardBy(arrival);
    const error = types.find((type) => type < FIRST_STATUS_TYPE);
    if (error === undefined) return;
    if (!association && !replica.peers.admits(packet.sender)) return drop("unlisted-peer");
    if (!this.#received.take(replica.context.clock.now())) return drop("notify-rate");

    const signer: HostIdentity | Drop = (association?.initiation?.session ?? association?.session)?.link.peerIdentity ??
      senderIdentity(replica, packet, packet);
    if (isDrop(signer)) return drop(signer.reason);
    if (!verifySignature(packet, signer)) return drop("bad-signature");

    const peer = association?.name ?? replica.nameOf(packet.sender);
    const name = notifyName(error);
    if (name === "UNSUPPORTED_CRITICAL_PARAMETER_TYPE") association?.live?.locators.unsupported();
    const fix = name && advice[name]?.(peer, packet.receiver);
    const said = `(${name ?? `error ${error}`})${fix ? `. ${fix}` : ""}`;
    if (name && association?.initiation?.session) {
      association.initiation.onError(name, `refused the connection ${said}`);
      this.networks.failed(packet.sender, `${peer} refused the connection ${said}`, name);
    } else replica.context.log.warn(`${peer} reported an error ${said}`);
  }
}
