/** UDP to and from the gateway. Whatever comes from anywhere else is ignored. */
import dgram from "node:dgram";
import type { Millis } from "../../../../shared/runtime/clock.ts";
import type { MappingTarget } from "./gateway.ts";

/** PCP and NAT-PMP share both ports. */
export const SERVER_PORT = 5351;
const ANNOUNCEMENTS = { address: "224.0.0.1", port: 5350 };

/** The wait after each transmission: the first steps of RFC 6886 §3.1. */
const WAITS: readonly Millis[] = [250, 500, 1000];

export interface Question<Answer> {
  readonly port: number;
  /** The answer may come from any port of the gateway. */
  readonly anyPort?: boolean;
  readonly request: Uint8Array;
  /** Returns nothing for a datagram that is not the answer, and throws for a refusal. */
  read(datagram: Uint8Array): Answer | undefined;
}

export async function askGateway<Answer>(
  { gateway, inner }: MappingTarget,
  { port, anyPort, request, read }: Question<Answer>,
  signal: AbortSignal,
): Promise<Answer> {
  signal.throwIfAborted();
  const { promise, resolve, reject } = Promise.withResolvers<Answer>();
  const socket = dgram.createSocket("udp4");
  let timer: ReturnType<typeof setTimeout> | undefined;
  const send = (attempt: number): void => {
    if (attempt === WAITS.length) return reject(new Error("no answer"));
    socket.send(request, port, gateway, (error) => error && reject(error));
    timer = setTimeout(() => send(attempt + 1), WAITS[attempt]);
  };
  socket.on("error", reject).on("message", (datagram, source) => {
    try {
      const answer = source.address === gateway && (anyPort || source.port === port) ? read(datagram) : undefined;
      if (answer !== undefined) resolve(answer);
    } catch (refusal) {
      reject(refusal);
    }
  });
  const abort = (): void => reject(signal.reason);
  signal.addEventListener("abort", abort);
  socket.bind({ address: inner.address, port: 0 }, () => send(0));
  try {
    return await promise;
  } finally {
    signal.removeEventListener("abort", abort);
    clearTimeout(timer);
    socket.close();
  }
}

/** Passes on what the gateway sends to all hosts (RFC 6886 §3.2.1, RFC 6887 §14.1.3), until the signal. */
export function hearGateway(
  { gateway }: MappingTarget,
  heard: (datagram: Uint8Array) => void,
  signal: AbortSignal,
): void {
  const socket = dgram.createSocket({ type: "udp4", reuseAddr: true });
  // If another program has the port to itself, a restart is noticed by a failing path or at the next renewal.
  socket.on("error", () => {});
  socket.on("message", (datagram, { address, port }) => address === gateway && port === SERVER_PORT && heard(datagram));
  socket.bind(ANNOUNCEMENTS);
  signal.addEventListener("abort", () => socket.close());
}
