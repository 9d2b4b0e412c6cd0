import * as callers from "./contract/callers.ts";
import * as directory from "./contract/directory.ts";
import * as edge from "./contract/edge.ts";
import * as forwarder from "./contract/forwarder.ts";
import * as lifecycle from "./contract/lifecycle.ts";
import * as mobility from "./contract/mobility.ts";
import * as network from "./contract/network.ts";
import * as resolver from "./contract/resolver.ts";
import * as signaling from "./contract/signaling.ts";
import * as websocket from "./contract/websocket.ts";
import type { Message, Request } from "./declare.ts";

function isDeclaration(value: unknown): value is Message | Request {
  return value instanceof Object && "kind" in value && "verb" in value;
}

/** Every message on the bus. Permissions and the reference of subjects are derived from it. */
export const contract: readonly (Message | Request)[] = [
  lifecycle,
  lifecycle.describeReplica,
  lifecycle.reloadSettings,
  forwarder,
  signaling,
  mobility,
  edge,
  resolver,
  network,
  network.answerReceived,
  directory,
  callers,
  callers.recentCallers,
  websocket,
].flatMap((declarations) => Object.values<unknown>(declarations).filter(isDeclaration));
