import { hitSuites } from "../../../shared/crypto/hashes.ts";
import { hitSuiteId } from "../../../shared/net/hit.ts";
import { PLAIN_IP } from "../../../shared/net/path.ts";
import { dhGroups } from "../../../shared/registry/dh_groups.ts";
import { type ChachaSpeed, espSuites } from "../../../shared/registry/esp_suites.ts";
import type { NotifyName } from "../../../shared/registry/notifications.ts";
import { type Algorithm, describe, type Registry } from "../../../shared/registry/registry.ts";
import type { Millis } from "../../../shared/runtime/clock.ts";
import type { Packet } from "../../../shared/wire/packet.ts";
import {
  DH_GROUP_LIST,
  DIFFIE_HELLMAN,
  ESP_TRANSFORM,
  HIT_SUITE_LIST,
  TRANSPORT_FORMAT_LIST,
} from "../../../shared/wire/parameters/base.ts";
import { KEM_LIST, suitesIn } from "../../../shared/wire/parameters/extensions.ts";
import { NAT_TRAVERSAL_MODE, natModes } from "../../../shared/wire/parameters/nat.ts";
import { HIP_TRANSPORT_MODE } from "../../../shared/wire/parameters/transport_mode.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import { chooseSuite } from "../core/esp_choice.ts";
import type { Identity } from "../core/identities.ts";
import { type Drop, drop } from "../core/outcome.ts";
import { bestMatch, type Policy } from "../core/policy.ts";
import { modeMismatch, modesIn, usableModes } from "../core/signaling_modes.ts";
import { agreedPacing, notPostQuantum, type Terms } from "../core/terms.ts";
import type { Arrival } from "../core/way.ts";

function noMatch(notify: NotifyName, setting: string, registry: Registry<Algorithm>, offered: readonly number[]): Drop {
  const problem = `offers only ${describe(registry, offered)}, and ${setting} lists none of them`;
  return drop("no-common-algorithm", { notify, problem });
}

/** What the initiator's choice depends on, apart from the R1. */
export interface Preferences {
  readonly local: Identity;
  readonly policy: Policy;
  readonly chachaSpeed: ChachaSpeed;
  /** The least time between connectivity checks that the settings allow. */
  readonly pacing: Millis;
  /** This host has a Control Relay. */
  readonly hasRelay: boolean;
  /** The responder is one of this host's own servers, or this host is a relay. */
  readonly oneIsServer: boolean;
}

/** RFC 7401 §6.8, steps 6, 7, 14 and 15, for an R1 whose signature is good. */
export function chooseTerms(preferences: Preferences, r1: Packet, arrival: Arrival): Terms | Drop {
  const { local, policy, pacing } = preferences;
  const profile = profiles[r1.version];
  const section = r1.version === 1 ? "hipv1" : "crypto";

  const suite = hitSuiteId(local.hit);
  if (profile.negotiatesLists && !r1.require(HIT_SUITE_LIST).includes(suite)) {
    const problem = `does not accept ${hitSuites[suite]?.name} identities; use another identity towards it`;
    return drop("unsupported-hit-suite", { notify: "UNSUPPORTED_HIT_SUITE", problem });
  }

  const values = r1.require(DIFFIE_HELLMAN);
  const groups = profile.negotiatesLists ? r1.require(DH_GROUP_LIST) : values.map(({ group }) => group);
  const group = profile.negotiatesLists ? bestMatch(groups, policy.dhGroups) : bestMatch(policy.dhGroups, groups);
  if (group === undefined) return noMatch("NO_DH_PROPOSAL_CHOSEN", `${section}.dh_groups`, dhGroups, groups);
  const dh = values.find((value) => value.group === group);
  if (!dh) {
    const problem = `chose ${describe(dhGroups, [values[0].group])} over ${describe(dhGroups, [group])}: ` +
      "something on the path has changed the list of groups";
    return drop("downgrade", { problem });
  }

  const ciphers = r1.require(profile.cipherList);
  const cipher = bestMatch(ciphers, policy.ciphers);
  const cipherSetting = r1.version === 1 ? "hipv1.transforms" : "crypto.hip_ciphers";
  if (cipher === undefined) return noMatch("NO_HIP_PROPOSAL_CHOSEN", cipherSetting, profile.ciphers, ciphers);

  const hasEsp = !profile.negotiatesLists || r1.require(TRANSPORT_FORMAT_LIST).includes(ESP_TRANSFORM.type);
  const suites = hasEsp ? suitesIn(r1) : [];
  const espSuite = chooseSuite(suites, policy.espSuites, preferences.chachaSpeed);
  if (espSuite === undefined) return noMatch("NO_ESP_PROPOSAL_CHOSEN", `${section}.esp_suites`, espSuites, suites);

  const kem = bestMatch(r1.get(KEM_LIST) ?? [], policy.kems);
  if (kem === undefined && policy.postQuantum === "require") return notPostQuantum();

  const transport = r1.get(HIP_TRANSPORT_MODE);
  const [offered, willing] = [modesIn(transport), usableModes(policy, espSuite)];
  // Without a match the responder may still go on in the clear (RFC 6261 §3.1), if this host allows that.
  const signalingMode = bestMatch(offered, willing) ?? willing.find((mode) => mode === "default");
  if (!signalingMode) return modeMismatch(offered, policy);

  const natMode = chooseNatMode(preferences, r1, arrival);
  if (typeof natMode === "object") return natMode;
  const icePacing = natMode === natModes.iceHipUdp ? agreedPacing(pacing, r1) : undefined;
  return { dh, cipher, espSuite, kem, signalingMode, peerTcpPort: transport?.port ?? 0, natMode, icePacing };
}

/**
 * RFC 9028 §4.3. ICE is used where either host has a relay, except with a relay itself. Until the checks ended,
 * its client would send to it through another, and be told that relay's address as its own.
 */
function chooseNatMode(
  { policy, hasRelay, oneIsServer }: Preferences,
  r1: Packet,
  arrival: Arrival,
): number | undefined | Drop {
  const offered = policy.ice && arrival.path.remote.port !== PLAIN_IP && r1.get(NAT_TRAVERSAL_MODE) || [];
  const { iceHipUdp, udpEncapsulation } = natModes;
  if (arrival.relayed) {
    if (offered.includes(iceHipUdp)) return iceHipUdp;
    const problem = "answers through a relay but does not offer ICE-HIP-UDP";
    return drop("no-common-nat-mode", { notify: "NO_VALID_NAT_TRAVERSAL_MODE_PARAMETER", problem });
  }
  if (oneIsServer) return bestMatch(offered, [udpEncapsulation]);
  const both = [iceHipUdp, udpEncapsulation];
  return hasRelay ? bestMatch(both, offered) : bestMatch(offered, both);
}
