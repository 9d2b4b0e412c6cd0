import { appendMac } from "../../../shared/wire/mac.ts";
import { HIP_MAC_2 } from "../../../shared/wire/parameters/base.ts";
import { KEM_CIPHERTEXT, SA_WITHHELD } from "../../../shared/wire/parameters/extensions.ts";
import { appendSignature } from "../../../shared/wire/signature.ts";
import type { Tlv } from "../../../shared/wire/tlv.ts";
import { buildWithAnnex } from "../session/annex.ts";
import type { Session } from "../session/session.ts";
import type { Shown } from "./hooks.ts";

interface R2Additions {
  readonly extensions: readonly Tlv[];
  readonly shown: Shown;
  /** Present if the keys are hybrid. */
  readonly ciphertext?: Uint8Array;
}

/** RFC 7401 §5.3.4 and RFC 7402 §5.2.1.3. HIP_MAC_2 also covers `hostId`, that of the R1. Returns R2 and its pieces. */
export function buildR2(session: Session, hostId: Uint8Array, additions: R2Additions): Uint8Array[] {
  const { local, peer, keys, dialect, hidesLocators } = session.link;
  const { extensions, shown, ciphertext } = additions;
  const locators = session.locators.forExchange();
  return buildWithAnnex(session.link, {
    header: { type: "R2", version: local.version, sender: local.hit, receiver: peer },
    parameters: [
      session.pairs.firstInfo(),
      locators && (hidesLocators ? keys.encrypt([locators]) : locators),
      session.withholdsSas && SA_WITHHELD.of(true),
      ...shown.clear,
      ...extensions,
    ],
    annex: [ciphertext && KEM_CIPHERTEXT.of(ciphertext), shown.hidden.length > 0 && keys.encrypt(shown.hidden)],
    seal: (packet) =>
      appendSignature(appendMac(packet, HIP_MAC_2, keys.exchangeMacKey("outbound"), hostId), local, dialect),
  });
}
