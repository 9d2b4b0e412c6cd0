import { type HostIdentity, parseHostIdentity, UnusableKey } from "../../shared/crypto/identity.ts";
import { hitOf } from "../../shared/crypto/orchid.ts";
import { type Hit, hitToBytes } from "../../shared/net/hit.ts";
import type { Packet } from "../../shared/wire/packet.ts";
import { profiles } from "../../shared/wire/profile.ts";
import type { Parameters } from "../../shared/wire/tlv.ts";

/** The HITs and public keys that a capture or its key log has shown so far. */
export class SeenIdentities {
  readonly #identities = new Map<Hit, HostIdentity>();
  readonly #known = new Set<Hit>();
  readonly #byHalf = new Map<string, Hit>();

  constructor(hits: Iterable<Hit>) {
    for (const hit of hits) this.#remember(hit);
  }

  identity(hit: Hit): HostIdentity | undefined {
    return this.#identities.get(hit);
  }

  /** Whether the HOST_ID among `parameters` is a usable key that hashes to the sender's HIT. If so, keeps it. */
  learn({ version, sender }: Packet, parameters: Parameters): boolean {
    const hostId = parameters.require(profiles[version].hostId);
    if (hitOf(version, hostId.algorithm, hostId.bytes) !== sender) return false;
    try {
      if (!this.#identities.has(sender)) this.#identities.set(sender, parseHostIdentity(version, hostId));
    } catch (error) {
      if (error instanceof UnusableKey) return false;
      throw error;
    }
    this.#remember(sender);
    return true;
  }

  /** The known HIT of which this is a damaged copy. Two hashes do not share 48 bits by chance. */
  original(hit: Hit): Hit | undefined {
    if (this.#known.has(hit)) return undefined;
    return halves(hit).map((half) => this.#byHalf.get(half)).find(Boolean);
  }

  #remember(hit: Hit): void {
    this.#known.add(hit);
    for (const half of halves(hit)) this.#byHalf.set(half, hit);
  }
}

function halves(hit: Hit): string[] {
  const bytes = hitToBytes(hit);
  return [bytes.subarray(4, 10).join(), bytes.subarray(10).join()];
}
