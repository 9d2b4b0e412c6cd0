import { z } from "zod";
import { Endpoint, IpSchema } from "../../net/path.ts";
import { sideOf, STAND_IN_PORT } from "../../net/stand_in.ts";
import { command, event, request } from "../declare.ts";

const Url = z.string().max(512);

export const MAX_FALLBACKS = 4;
const Endpoints = z.array(Endpoint).max(MAX_FALLBACKS);

export const Fallback = z.object({
  /** The stand-ins of the peer's WebSockets, and of its servers'. */
  peer: Endpoints,
  servers: Endpoints,
  /** Where else the peer is listed, for the way back. */
  udp: Endpoints,
});
export type Fallback = z.infer<typeof Fallback>;

export const dialWebSocket = command({
  doc:
    "Keeps a WebSocket open to this URL, behind the stand-in with this address, until nothing has been sent there for 45 s, or for 5 s if it has carried no association.",
  to: "websocket",
  verb: "dial",
  from: ["signaling"],
  body: z.object({
    url: Url,
    address: IpSchema.refine((address) => sideOf({ address, port: STAND_IN_PORT }) === "dialled"),
  }),
});

export const webSocketChanged = event({
  doc: "A dialled WebSocket has opened, has closed, or could not be opened.",
  verb: "websocket",
  from: ["websocket"],
  to: ["signaling"],
  body: z.object({ standIn: Endpoint, open: z.boolean(), problem: z.string().max(1024).optional() }),
});

export const webSocketStatus = request({
  doc: "Where the service listens, and what is behind each stand-in.",
  to: "websocket",
  verb: "status",
  from: ["cli", "monitor"],
  body: z.object({}),
  reply: z.object({
    listening: Endpoint.optional(),
    /** Why it does not listen, although it should. */
    problem: z.string().optional(),
    dialled: z.array(z.object({
      standIn: Endpoint,
      url: Url,
      open: z.boolean(),
      /** The host and port of the proxy that it goes through. */
      proxy: z.string().optional(),
      problem: z.string().optional(),
    })),
    /** A caller's port is 0 behind a reverse proxy. */
    accepted: z.array(z.object({ standIn: Endpoint, caller: Endpoint })),
  }),
});
