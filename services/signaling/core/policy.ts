import { PeerList } from "../../../shared/config/peer_list.ts";
import type { PostQuantum } from "../../../shared/config/sections/crypto.ts";
import type { Settings } from "../../../shared/config/settings.ts";
import { type HipVersion, type Hit, hitSuiteId } from "../../../shared/net/hit.ts";
import type { Dialect } from "../../../shared/registry/dialects.ts";
import { CHACHA20_POLY1305 } from "../../../shared/registry/esp_suites.ts";
import type { SignalingMode } from "../../../shared/registry/signaling_modes.ts";
import { ML_KEM_768 } from "../../../shared/wire/parameters/extensions.ts";

/** What the settings allow with one peer. Each list is in order of preference. */
export interface Policy {
  readonly dialect: Dialect;
  readonly dhGroups: readonly number[];
  readonly ciphers: readonly number[];
  readonly espSuites: readonly number[];
  readonly postQuantum: PostQuantum;
  /** The key encapsulation mechanisms for hybrid keys. HIPv1 and other implementations have none. */
  readonly kems: readonly number[];
  readonly hitSuites: readonly number[];
  readonly signalingModes: readonly SignalingMode[];
  /** NAT traversal can be negotiated. */
  readonly ice: boolean;
}

const STRONG_HIT_SUITES = [2, 1];
const WEAK_HIT_SUITE = 3;

/** Without a peer, the policy for those that the settings do not single out. */
export function policyFor(settings: Settings, version: HipVersion, peer?: Hit): Policy {
  const peers = PeerList.of(settings);
  const dialect = peer ? peers.dialect(peer) : {};
  const { speaks } = dialect;
  const lists = version === 1 ? { ...settings.hipv1, hip_ciphers: settings.hipv1.transforms } : settings.crypto;
  const weakSuite = version === 2 && peer && hitSuiteId(peer) === WEAK_HIT_SUITE && peers.names(peer);
  const added = version === 2 && settings.crypto.chacha20_poly1305 ? [CHACHA20_POLY1305] : [];
  const listed = peer && peers.byHit(peer);
  const postQuantum = listed?.post_quantum ?? settings.crypto.post_quantum;
  return {
    dialect,
    dhGroups: speaks ? [speaks.dhGroup] : lists.dh_groups,
    ciphers: speaks ? [speaks.cipher] : lists.hip_ciphers,
    espSuites: speaks ? [speaks.espSuite] : [...new Set([...lists.esp_suites, ...added])],
    postQuantum,
    kems: postQuantum !== "off" && version === 2 && !speaks ? [ML_KEM_768] : [],
    hitSuites: weakSuite ? [...STRONG_HIT_SUITES, WEAK_HIT_SUITE] : STRONG_HIT_SUITES,
    signalingModes: listed?.signaling_modes ?? settings.signaling_modes,
    ice: version === 2 && !speaks && settings.transport !== "ip",
  };
}

/** The first of the responder's choices that the initiator also has. */
export function bestMatch<Choice>(responder: readonly Choice[], initiator: readonly Choice[]): Choice | undefined {
  return responder.find((choice) => initiator.includes(choice));
}
