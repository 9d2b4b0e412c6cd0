import { type HostIdentity, parseHostIdentity } from "../../../shared/crypto/identity.ts";
import { hitOf } from "../../../shared/crypto/orchid.ts";
import { UnusableKey } from "../../../shared/crypto/schemes/scheme.ts";
import type { Packet } from "../../../shared/wire/packet.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import type { Parameters } from "../../../shared/wire/tlv.ts";
import { type Drop, drop } from "../core/outcome.ts";
import type { Replica } from "../core/replica.ts";

/** The key in `contents`, if it is the one behind the sender's HIT. A weak key must be listed by its HIT. */
export function senderIdentity(
  replica: Replica,
  { version, sender }: Packet,
  contents: Parameters,
): HostIdentity | Drop {
  const hostId = contents.require(profiles[version].hostId);
  const hit = hitOf(version, hostId.algorithm, hostId.bytes);
  if (hit !== sender) {
    const problem = `was answered for by another identity (${hit ?? "of an unknown kind"}), which was refused`;
    return drop("hit-mismatch", { notify: "INVALID_HIT", problem });
  }
  try {
    const identity = parseHostIdentity(version, hostId);
    if (!identity.weak || replica.peers.names(sender)) return identity;
    const problem = `has a weak key (${identity.type}). To accept it, run: hipnet add NAME ${sender}`;
    return drop("weak-identity", { notify: "BLOCKED_BY_POLICY", problem });
  } catch (error) {
    if (!(error instanceof UnusableKey)) throw error;
    return drop("bad-host-id", { notify: "INVALID_HIT", problem: `has a key that cannot be used: ${error.message}` });
  }
}
