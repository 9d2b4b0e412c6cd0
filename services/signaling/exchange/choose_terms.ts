import { hitSuites } from "../../../shared/crypto/hashes.ts";
import { hitSuiteId } from "../../../shared/net/hit.ts";
import { PLAIN_IP } from "../../../shared/net/path.ts";
import { dhGroups } from "../../../shared/registry/dh_groups.ts";
import { espSuites } from "../../../shared/registry/esp_suites.ts";
import type { NotifyName } from "../../../shared/registry/notifications.ts";
import { type Algorithm, describe, type Registry } from "../../../shared/registry/registry.ts";
import type { SignalingMode } from "../../../shared/registry/signaling_modes.ts";
import type { Packet } from "../../../shared/wire/packet.ts";
import {
  DH_GROUP_LIST,
  type DhValue,
  DIFFIE_HELLMAN,
  ESP_TRANSFORM,
  HIT_SUITE_LIST,
  TRANSPORT_FORMAT_LIST,
} from "../../../shared/wire/parameters/base.ts";
import { NAT_TRAVERSAL_MODE, natModes, TRANSACTION_PACING } from "../../../shared/wire/parameters/nat.ts";
import { HIP_TRANSPORT_MODE } from "../../../shared/wire/parameters/transport_mode.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import type { Parameters } from "../../../shared/wire/tlv.ts";
import type { Arrival } from "../arrival.ts";
import type { Association } from "../association.ts";
import { type Drop, drop } from "../outcome.ts";
import { bestMatch } from "../policy.ts";
import { modeMismatch, modesIn, usableModes } from "../session/transport.ts";

/** What a base exchange settles. */
export interface Terms {
  /** The peer's public value. */
  readonly dh: DhValue;
  readonly cipher: number;
  readonly espSuite: number;
  readonly signalingMode: SignalingMode;
  /** Where the peer listens in ESP-TCP mode. */
  readonly peerTcpPort: number;
  readonly natMode?: number;
  /** The least time between connectivity checks. Present with ICE-HIP-UDP alone. */
  readonly icePacing?: number;
}

/** RFC 9028 §4.4. */
const DEFAULT_PACING = 50;

export function agreedPacing(own: number, peer: Parameters): number {
  return Math.max(own, peer.get(TRANSACTION_PACING) ?? DEFAULT_PACING);
}

function noMatch(notify: NotifyName, setting: string, registry: Registry<Algorithm>, offered: readonly number[]): Drop {
  const problem = `offers only ${describe(registry, offered)}, and ${setting} lists none of them`;
  return drop("no-common-algorithm", { notify, problem });
}

/** RFC 7401 §6.8, steps 6, 7, 14 and 15, for an R1 whose signature is good. */
export function chooseTerms(association: Association, r1: Packet, arrival: Arrival): Terms | Drop {
  const { host, local, policy } = association;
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
  const suites = hasEsp && r1.get(ESP_TRANSFORM) || [];
  const espSuite = bestMatch(suites, policy.espSuites);
  if (espSuite === undefined) return noMatch("NO_ESP_PROPOSAL_CHOSEN", `${section}.esp_suites`, espSuites, suites);

  const transport = r1.get(HIP_TRANSPORT_MODE);
  const [offered, willing] = [modesIn(transport), usableModes(policy, espSuite)];
  // Without a match the responder may still go on in the clear (RFC 6261 §3.1), if this host allows that.
  const signalingMode = bestMatch(offered, willing) ?? willing.find((mode) => mode === "default");
  if (!signalingMode) return modeMismatch(offered, policy);

  const natMode = chooseNatMode(association, r1, arrival);
  if (typeof natMode === "object") return natMode;
  const pacing = host.context.settings.exchange.check_pacing_ms;
  const icePacing = natMode === natModes.iceHipUdp ? agreedPacing(pacing, r1) : undefined;
  return { dh, cipher, espSuite, signalingMode, peerTcpPort: transport?.port ?? 0, natMode, icePacing };
}

/** RFC 9028 §4.3. ICE is used where either host has a relay, except towards that relay itself. */
function chooseNatMode({ host, peer, policy }: Association, r1: Packet, arrival: Arrival): number | undefined | Drop {
  const offered = policy.ice && arrival.path.remote.port !== PLAIN_IP && r1.get(NAT_TRAVERSAL_MODE) || [];
  const { iceHipUdp, udpEncapsulation } = natModes;
  if (arrival.relayed) {
    if (offered.includes(iceHipUdp)) return iceHipUdp;
    const problem = "answers through a relay but does not offer ICE-HIP-UDP";
    return drop("no-common-nat-mode", { notify: "NO_VALID_NAT_TRAVERSAL_MODE_PARAMETER", problem });
  }
  if (host.registrations.wants(peer)) return bestMatch(offered, [udpEncapsulation]);
  const both = [iceHipUdp, udpEncapsulation];
  return host.registrations.relays.length > 0 ? bestMatch(both, offered) : bestMatch(offered, both);
}
