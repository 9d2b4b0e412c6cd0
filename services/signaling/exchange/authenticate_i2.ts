import { encapsulate, type Encapsulation } from "../../../shared/crypto/hybrid.ts";
import type { HostIdentity } from "../../../shared/crypto/identity.ts";
import { verifyMac } from "../../../shared/wire/mac.ts";
import type { Packet } from "../../../shared/wire/packet.ts";
import { ESP_INFO, type EspInfo, HIP_MAC, SOLUTION } from "../../../shared/wire/parameters/base.ts";
import { KEM_KEY } from "../../../shared/wire/parameters/extensions.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import { verifySignature } from "../../../shared/wire/signature.ts";
import type { Parameters } from "../../../shared/wire/tlv.ts";
import { type Drop, drop, isDrop } from "../core/outcome.ts";
import type { Replica } from "../core/replica.ts";
import type { Terms } from "../core/terms.ts";
import { NO_BYTES } from "../session/kept.ts";
import { SessionKeys } from "../session/session_keys.ts";
import type { Offer } from "./offer.ts";
import { senderIdentity } from "./sender_identity.ts";

interface Authenticated {
  readonly keys: SessionKeys;
  /** The parameters of I2, with those inside its ENCRYPTED. */
  readonly contents: Parameters;
  readonly peerIdentity: HostIdentity;
  readonly info: EspInfo;
  /** Present if the keys are to be hybrid. */
  readonly kem?: Encapsulation;
}

/** The costly steps of RFC 7401 §6.9: the shared secret, and with it the MAC, the identity and the signature. */
export function authenticateI2(replica: Replica, offer: Offer, i2: Packet, terms: Terms): Authenticated | Drop {
  const [{ local }, peer] = [offer, i2.sender];
  const { i, j } = i2.require(SOLUTION);
  const dh = offer.dhSlots.find(({ group }) => group === terms.dh.group)!;
  const kij = dh.key!.agree(terms.dh.value);
  if (!kij) return drop("bad-dh-value");
  const keys = new SessionKeys({ replica, local, peer }, { initiator: false, hash: local.hash, i, j, dh, kij, terms });
  if (!verifyMac(i2, HIP_MAC, keys.exchangeMacKey("inbound"))) return drop("bad-mac", { notify: "HIP_MAC_FAILED" });
  const contents = keys.open(i2);
  if (isDrop(contents)) return contents;
  if (!contents.has(profiles[i2.version].hostId)) return drop("bad-encrypted", { notify: "ENCRYPTION_FAILED" });
  const peerIdentity = senderIdentity(replica, i2, contents);
  if (isDrop(peerIdentity)) return peerIdentity;
  if (!verifySignature(i2, peerIdentity)) return drop("bad-signature", { notify: "AUTHENTICATION_FAILED" });
  const info = contents.require(ESP_INFO);
  if (!keys.allowsFirst(info)) return drop("bad-esp-info", { notify: "INVALID_SYNTAX" });
  if (terms.kem === undefined) return { keys, contents, peerIdentity, info };
  const kem = encapsulate(contents.get(KEM_KEY) ?? NO_BYTES, replica.random);
  if (!kem) return drop("bad-kem-value", { notify: "INVALID_SYNTAX" });
  return { keys, contents, peerIdentity, info, kem };
}
