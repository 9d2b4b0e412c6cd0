import { TokenBucket } from "../../../../shared/runtime/token_bucket.ts";
import { type Ends, pathOf } from "../../memory/ends.ts";
import { Hip, hitAt, Icmp4Type, Icmp6Type, opensConnection, Protocol } from "../../packet/headers.ts";
import type { Environment } from "../environment.ts";
import type { PlaneAssociation } from "../tables/association.ts";

const I1 = 1;
const REPORTS_PER_SECOND = 20;

/** Tells the control thread, at a bounded rate, of calls that are dropped although the user may want to let them in. */
export class Knocks {
  readonly #rate = new TokenBucket(REPORTS_PER_SECOND, REPORTS_PER_SECOND);

  constructor(private readonly environment: Environment) {}

  /** The HIP packet at `at` is for another HIT than this host's. */
  wrongHit(ends: Ends, at: number): void {
    const { arena: { bytes }, clock } = this.environment;
    if ((bytes[at + Hip.TYPE] & 0x7f) !== I1 || !this.#rate.take(clock.now())) return;
    const [hit, detail] = [hitAt(bytes, at + Hip.SENDER), hitAt(bytes, at + Hip.RECEIVER)];
    const { address } = pathOf(ends).remote;
    this.environment.report({ kind: "turned-away", caller: { hit, reason: "wrong-hit", detail, address } });
  }

  /** The filter has denied the header at `at`. Only one that opens a flow is a call. */
  closedPort({ key }: PlaneAssociation, protocol: number, at: number): void {
    const { arena: { bytes, view }, clock } = this.environment;
    const isEcho = protocol === Protocol.ICMPV6
      ? bytes[at] === Icmp6Type.ECHO
      : protocol === Protocol.ICMP && bytes[at] === Icmp4Type.ECHO;
    const isTcp = protocol === Protocol.TCP && opensConnection(bytes, at);
    if (!(isEcho || isTcp || protocol === Protocol.UDP) || !this.#rate.take(clock.now())) return;
    const detail = isEcho ? "icmp" : `${isTcp ? "tcp" : "udp"}/${view.getUint16(at + 2)}`;
    this.environment.report({ kind: "turned-away", caller: { hit: key.peer, reason: "closed-port", detail } });
  }
}
