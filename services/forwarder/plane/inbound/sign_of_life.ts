import type { Millis } from "../../../../shared/runtime/clock.ts";
import type { PlaneAssociation } from "../tables/association.ts";

const INTERVAL: Millis = 40;
const LEAST_BYTES = 4096;

/** A sign of life is the answer to a ping with this id, which no forwarder waits for. */
export const NO_PING = 0;

/**
 * Whether much data has come and none has gone back. A sender that floods its link hears nothing then, since its probes
 * wait in the queue that it has filled, and without a sign of life it would take the path for dead.
 */
export function needsSignOfLife(association: PlaneAssociation, now: Millis): boolean {
  const { sent, received } = association.ledger;
  association.signOfLifeAt = now + INTERVAL;
  const oneWay = sent === association.sentBefore;
  if (oneWay && received - association.receivedBefore < LEAST_BYTES) return false;
  association.sentBefore = sent;
  association.receivedBefore = received;
  return oneWay;
}
