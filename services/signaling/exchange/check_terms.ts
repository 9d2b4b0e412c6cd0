import { PLAIN_IP } from "../../../shared/net/path.ts";
import type { Packet } from "../../../shared/wire/packet.ts";
import { DIFFIE_HELLMAN, ESP_TRANSFORM, TRANSPORT_FORMAT_LIST } from "../../../shared/wire/parameters/base.ts";
import { KEM_LIST, suitesIn } from "../../../shared/wire/parameters/extensions.ts";
import { NAT_TRAVERSAL_MODE, natModes } from "../../../shared/wire/parameters/nat.ts";
import { HIP_TRANSPORT_MODE } from "../../../shared/wire/parameters/transport_mode.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import { type Drop, drop } from "../core/outcome.ts";
import { modeMismatch, modesIn, usableModes } from "../core/signaling_modes.ts";
import { agreedPacing, type Terms } from "../core/terms.ts";
import type { Arrival } from "../core/way.ts";
import type { OfferTerms } from "./offer.ts";

/** The one entry of `chosen`, if it was offered. */
function single(chosen: readonly number[], offered: readonly number[]): number | undefined {
  return chosen.length === 1 && offered.includes(chosen[0]) ? chosen[0] : undefined;
}

/** RFC 7401 §6.9, steps 9, 10 and 13, and RFC 7402 §6.5: I2 must have chosen from what its R1 offered. */
export function checkTerms(offer: OfferTerms, i2: Packet, { path, relayed }: Arrival): Terms | Drop {
  const { policy } = offer;
  const profile = profiles[i2.version];

  const [dh] = i2.require(DIFFIE_HELLMAN);
  if (!offer.groups.includes(dh.group)) return drop("not-offered", { notify: "INVALID_DH_CHOSEN" });
  const cipher = single(i2.require(profile.cipherList), policy.ciphers);
  if (cipher === undefined) return drop("not-offered", { notify: "INVALID_HIP_CIPHER_CHOSEN" });
  const hasEsp = !profile.negotiatesLists || i2.require(TRANSPORT_FORMAT_LIST).includes(ESP_TRANSFORM.type);
  const espSuite = hasEsp ? single(suitesIn(i2), offer.espSuites) : undefined;
  if (espSuite === undefined) return drop("not-offered", { notify: "INVALID_ESP_TRANSFORM_CHOSEN" });
  const kems = i2.get(KEM_LIST);
  const kem = kems && single(kems, policy.kems);
  if (kems && kem === undefined) return drop("not-offered", { notify: "INVALID_DH_CHOSEN" });

  // RFC 6261 §3.1: no choice means the default mode.
  const transport = i2.get(HIP_TRANSPORT_MODE);
  const [signalingMode] = transport?.modes.length ? modesIn(transport) : ["default" as const];
  if (!usableModes(policy, espSuite).includes(signalingMode)) return modeMismatch(modesIn(transport), policy);

  // RFC 9028 §4.3 and §4.7.2.
  const chosen = path.remote.port === PLAIN_IP ? undefined : i2.get(NAT_TRAVERSAL_MODE);
  const natMode = chosen && single(chosen, offer.natModes);
  const ice = natMode === natModes.iceHipUdp;
  if ((chosen && natMode === undefined) || (relayed && !ice)) {
    return drop("no-common-nat-mode", { notify: "NO_VALID_NAT_TRAVERSAL_MODE_PARAMETER" });
  }
  const icePacing = ice ? agreedPacing(offer.pacing, i2) : undefined;
  return { dh, cipher, espSuite, kem, signalingMode, peerTcpPort: transport?.port ?? 0, natMode, icePacing };
}
