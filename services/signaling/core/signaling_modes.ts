import { HIP_UDP_PORT } from "../../../shared/net/path.ts";
import { encrypts, espSuites } from "../../../shared/registry/esp_suites.ts";
import { lookUp } from "../../../shared/registry/registry.ts";
import { type SignalingMode, signalingModeIds, signalingModeNames } from "../../../shared/registry/signaling_modes.ts";
import { HIP_TRANSPORT_MODE, type TransportModes } from "../../../shared/wire/parameters/transport_mode.ts";
import type { Tlv } from "../../../shared/wire/tlv.ts";
import { type Drop, drop } from "./outcome.ts";
import type { Policy } from "./policy.ts";

/** Where this host listens, on its HIT, in ESP-TCP mode. */
export const TCP_PORT = HIP_UDP_PORT;

export function modesIn(parameter?: TransportModes): SignalingMode[] {
  return parameter?.modes.flatMap((id) => signalingModeNames.find((name) => signalingModeIds[name] === id) ?? []) ?? [];
}

export function modesParameter(modes: readonly SignalingMode[]): Tlv {
  const port = modes.includes("esp-tcp") ? TCP_PORT : 0;
  return HIP_TRANSPORT_MODE.of({ port, modes: modes.map((mode) => signalingModeIds[mode]) });
}

/** RFC 6261 §7: an ESP suite that does not encrypt would hide nothing. */
export function usableModes({ signalingModes }: Policy, espSuite: number): SignalingMode[] {
  return signalingModes.filter((mode) => mode === "default" || encrypts(lookUp(espSuites, espSuite)!));
}

export function modeMismatch(peer: readonly SignalingMode[], { signalingModes }: Policy): Drop {
  const problem = `has no signaling mode in common with this host (NO_VALID_HIP_TRANSPORT_MODE): it takes ` +
    `${peer.join(", ") || "default"}, and signaling_modes here lists ${signalingModes.join(", ")}`;
  return drop("no-common-signaling-mode", { notify: "NO_VALID_HIP_TRANSPORT_MODE", problem });
}
