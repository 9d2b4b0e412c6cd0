import * as base from "./parameters/base.ts";
import * as extensions from "./parameters/extensions.ts";
import * as locatorSet from "./parameters/locator_set.ts";
import * as nat from "./parameters/nat.ts";
import * as network from "./parameters/network.ts";
import * as rendezvous from "./parameters/rendezvous.ts";
import * as transportMode from "./parameters/transport_mode.ts";
import type { Parameter, Parameters, ReceivedTlv } from "./tlv.ts";

function isParameter(exported: unknown): exported is Parameter<unknown> {
  return typeof exported === "object" && exported !== null && "type" in exported && "of" in exported;
}

const files = [base, extensions, locatorSet, nat, network, rendezvous, transportMode];
const exported: unknown[] = files.flatMap(Object.values);

/** Every parameter that hipnet implements. HOST_ID is there once for each version. */
export const knownParameters: readonly Parameter<unknown>[] = exported.filter(isParameter);

const names = new Map(knownParameters.map(({ type, name }) => [type, name]));

export function parameterName(type: number): string | undefined {
  return names.get(type);
}

/** A packet with an odd type that is not known must not be processed (RFC 7401 §5.2.1). */
export function unknownCriticalParameter({ tlvs }: Parameters): ReceivedTlv | undefined {
  return tlvs.find(({ type }) => type % 2 === 1 && !names.has(type));
}

/** Decodes every known parameter but HOST_ID, whose form depends on the version. Throws `Malformed`. */
export function checkParameters(parameters: Parameters): void {
  for (const kind of knownParameters) if (kind.type !== base.HOST_ID.type) parameters.all(kind);
}
