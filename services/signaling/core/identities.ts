import { PeerList } from "../../../shared/config/peer_list.ts";
import { DEFAULT_IDENTITY, type Settings } from "../../../shared/config/settings.ts";
import type { HostKey, LocalIdentity } from "../../../shared/crypto/identity.ts";
import { type Hit, hitSuiteId, hitVersion } from "../../../shared/net/hit.ts";

export interface NamedKey {
  readonly name: string;
  readonly anonymous: boolean;
  readonly key: HostKey;
}

export interface Identity extends LocalIdentity {
  readonly name: string;
  readonly anonymous: boolean;
}

/** This node's identities: one for each key, and another for each RSA or DSA key where HIPv1 is on. */
export class Identities {
  readonly all: readonly Identity[];
  readonly #settings: Settings;

  constructor(keys: readonly NamedKey[], settings: Settings) {
    const hipv1 = settings.hipv1.enabled || settings.peers.some(({ dialect }) => dialect === "openhip");
    this.#settings = settings;
    this.all = keys.flatMap(({ name, anonymous, key }) =>
      key.versions.filter((version) => version === 2 || hipv1).map((v) => ({ ...key.identity(v), name, anonymous }))
    );
  }

  byHit(hit: Hit): Identity | undefined {
    return this.all.find((identity) => identity.hit === hit);
  }

  /** The identity that this host uses when it calls the peer. */
  towards(peer: Hit): Identity | undefined {
    const name = PeerList.of(this.#settings).byHit(peer)?.identity;
    const usable = this.all.filter(({ version }) => version === hitVersion(peer));
    return usable.find((identity) => identity.name === (name ?? DEFAULT_IDENTITY)) ?? (name ? undefined : usable[0]);
  }

  /** The identity that answers an I1 for the null HIT: of the initiator's suite, else of suite 1 (RFC 7401 §6.7). */
  forOpportunist(initiator: Hit): Identity | undefined {
    const usable = this.all.filter(({ version }) => version === hitVersion(initiator));
    const ofSuite = (id: number): Identity | undefined => usable.find(({ hit }) => hitSuiteId(hit) === id);
    return ofSuite(hitSuiteId(initiator)) ?? ofSuite(1) ?? usable[0];
  }
}
