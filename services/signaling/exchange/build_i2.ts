import type { Hearsay } from "../../../shared/net/hearsay.ts";
import { ipFamily } from "../../../shared/net/ip.ts";
import type { Path } from "../../../shared/net/path.ts";
import { appendMac } from "../../../shared/wire/mac.ts";
import { appendParameters, type Packet, type TlvList } from "../../../shared/wire/packet.ts";
import {
  DIFFIE_HELLMAN,
  ESP_TRANSFORM,
  HIP_MAC,
  PUZZLE,
  SOLUTION,
  TRANSPORT_FORMAT_LIST,
} from "../../../shared/wire/parameters/base.ts";
import { KEM_KEY, KEM_LIST, suiteParameters } from "../../../shared/wire/parameters/extensions.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import { NAT_TRAVERSAL_MODE, TRANSACTION_PACING } from "../../../shared/wire/parameters/nat.ts";
import { HIP_TRANSPORT_MODE } from "../../../shared/wire/parameters/transport_mode.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import { appendSignature } from "../../../shared/wire/signature.ts";
import { modesIn, modesParameter } from "../core/signaling_modes.ts";
import type { Arrival } from "../core/way.ts";
import { buildWithAnnex } from "../session/annex.ts";
import { echoesOf } from "../session/echoes.ts";
import type { Session } from "../session/session.ts";
import type { Shown } from "./hooks.ts";

/** RFC 8047 §4.2.8: I2 goes to the preferred locator of R1, where there is one that this path's family can reach. */
export function preferredPath(r1: Packet, { path, relayed }: Arrival, hearsay: Hearsay): Path {
  const preferred = r1.get(LOCATOR_SET)?.locators.find(({ preferred, traffic, address }) =>
    preferred && traffic !== "data" && hearsay.maySendTo({ ...path.remote, address }) &&
    ipFamily(address) === ipFamily(path.remote.address)
  );
  if (!preferred || relayed) return path;
  // The source stays, since the responder may have tied the puzzle to it.
  return { local: path.local, remote: { ...path.remote, address: preferred.address } };
}

interface I2Additions {
  readonly extensions: TlvList;
  readonly shown: Shown;
  /** Present if the keys are hybrid. */
  readonly kemKey?: Uint8Array;
}

/** RFC 7401 §5.3.3 and RFC 7402 §5.2.1.2. Returns I2 and its pieces. */
export function buildI2(session: Session, r1: Packet, { extensions, shown, kemKey }: I2Additions): Uint8Array[] {
  const { local, peer, keys, terms, dialect, hidesLocators } = session.link;
  const { version, hit: sender, anonymous } = local;
  const profile = profiles[version];
  const echoes = echoesOf(r1);
  const locators = session.locators.forExchange();
  const hostId = profile.hostId.of(local);
  const hidden = hidesLocators && locators ? [locators] : [];
  const offered = r1.get(HIP_TRANSPORT_MODE);

  const parameters = [
    session.pairs.firstInfo(),
    r1.find(profile.r1Counter),
    !hidesLocators && locators,
    SOLUTION.of({ ...r1.require(PUZZLE), j: keys.j }),
    DIFFIE_HELLMAN.of([keys.dhKey!]),
    profile.cipherList.of([terms.cipher]),
    terms.natMode !== undefined && NAT_TRAVERSAL_MODE.of([terms.natMode]),
    terms.icePacing !== undefined && TRANSACTION_PACING.of(terms.icePacing),
    dialect.requiredParametersOnly ? hostId : keys.encrypt([hostId, ...hidden]),
    ...shown.clear,
    ...extensions,
    ...echoes.signed,
    profile.negotiatesLists && TRANSPORT_FORMAT_LIST.of([ESP_TRANSFORM.type]),
    ...suiteParameters([terms.espSuite]),
    terms.kem !== undefined && KEM_LIST.of([terms.kem]),
    offered && modesParameter(modesIn(offered).filter((mode) => mode === terms.signalingMode)),
  ];
  return buildWithAnnex(session.link, {
    header: { type: "I2", version, sender, receiver: peer, anonymous },
    parameters,
    annex: [kemKey && KEM_KEY.of(kemKey), shown.hidden.length > 0 && keys.encrypt(shown.hidden)],
    seal(packet): Uint8Array {
      const signed = appendSignature(appendMac(packet, HIP_MAC, keys.exchangeMacKey("outbound")), local);
      return appendParameters(signed, echoes.unsigned);
    },
  });
}
