import { appendMac } from "../../../shared/wire/mac.ts";
import { buildPacket } from "../../../shared/wire/packet.ts";
import { HIP_MAC_2 } from "../../../shared/wire/parameters/base.ts";
import { appendSignature } from "../../../shared/wire/signature.ts";
import type { Tlv } from "../../../shared/wire/tlv.ts";
import type { Session } from "../session/session.ts";
import type { Shown } from "./hooks.ts";

/** RFC 7401 §5.3.4 and RFC 7402 §5.2.1.3. HIP_MAC_2 also covers `hostId`, the HOST_ID of the R1. */
export function buildR2(session: Session, hostId: Uint8Array, extensions: readonly Tlv[], shown: Shown): Uint8Array {
  const { local, peer, keys, dialect, hidesLocators } = session.link;
  const locators = session.locators.forExchange();
  const hidden = [...hidesLocators && locators ? [locators] : [], ...shown.hidden];
  const packet = buildPacket({ type: "R2", version: local.version, sender: local.hit, receiver: peer }, [
    session.pairs.firstInfo(),
    !hidesLocators && locators,
    hidden.length > 0 && keys.encrypt(hidden),
    ...shown.clear,
    ...extensions,
  ]);
  return appendSignature(appendMac(packet, HIP_MAC_2, keys.exchangeMacKey("outbound"), hostId), local, dialect);
}
