import type { RegistrationType } from "../../../shared/bus/contract/signaling.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";

/** RFC 8004 §4.1 and RFC 9028 §5.9. */
export const regTypeIds = { "rendezvous": 1, "control-relay": 2, "data-relay": 3 } as const satisfies Record<
  RegistrationType,
  number
>;

/** Asks a Control Relay for REG_FROM alone (RFC 9028 §4.2). */
export const CANDIDATE_DISCOVERY = 4;

/** RFC 8003 §4.5. */
export const failures = { 0: "it asks for more credentials", 1: "it does not offer that", 2: "it is full" };
export const [NEEDS_CREDENTIALS, TYPE_UNAVAILABLE, RENDEZVOUS_AND_RELAY] = [0, 1, 9];

/** One key signs for both, so a session has only the one that it first registered for (RFC 9028 §7.8). */
export type ServerRole = Exclude<RegistrationType, "data-relay">;

export function otherService(service: ServerRole): ServerRole {
  return service === "rendezvous" ? "control-relay" : "rendezvous";
}

/** The service to use among these types: the relay, which also reaches hosts behind NATs. */
export function bestService(ids: readonly number[]): ServerRole | undefined {
  return (["control-relay", "rendezvous"] as const).find((service) => ids.includes(regTypeIds[service]));
}

export function regTypesOf(ids: readonly number[]): RegistrationType[] {
  return (Object.keys(regTypeIds) as RegistrationType[]).filter((type) => ids.includes(regTypeIds[type]));
}

/** RFC 8003 §4.1. */
export function decodeLifetime(value: number): Millis {
  return value === 0 ? 0 : seconds(2 ** ((value - 64) / 8));
}

export function encodeLifetime(time: Millis): number {
  return Math.floor(64 + 8 * Math.log2(time / seconds(1)));
}
