import { probeAnswered, sasHeld, sendProbe, sourceChanged, traffic } from "../../shared/bus/contract/forwarder.ts";
import { pathVerified, peerLocators } from "../../shared/bus/contract/mobility.ts";
import { associationChanged } from "../../shared/bus/contract/signaling.ts";
import type { BodyOf, Message } from "../../shared/bus/declare.ts";
import { decode, encode } from "../../shared/bus/encoding.ts";
import type { Hit } from "../../shared/net/hit.ts";
import type { IpAddress } from "../../shared/net/ip.ts";
import { HIP_UDP_PORT, type Path } from "../../shared/net/path.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { Counters } from "../../shared/runtime/counters.ts";
import { Mobility } from "./mobility.ts";

const nothing = (): void => {};
const addressNumber = (last: number): IpAddress => `192.0.2.${last}` as IpAddress;
const pathTo = (remote: number, local: number): Path => (
  { remote: { address: addressNumber(remote), port: HIP_UDP_PORT }, local: addressNumber(local), ifindex: 1 }
);

/**
 * Takes an imaginary association through a move of each host, with nothing sent. Cold, the first real one would spend
 * some 20 ms compiling code and schemas while its first packets want the processor. Returns the rehearsal's counters.
 */
export function warmUp({ settings, random }: Pick<Context, "settings" | "random">): Counters {
  const handlers = new Map<Message, (body: never) => void>();
  const queue: (() => void)[] = [];
  const counters = new Counters();
  let [now, own] = [0, 1];
  const send = <M extends Message>(message: M, body: BodyOf<M>): void => {
    const received = decode(message.body, encode(message.body, body));
    if ("value" in received) queue.push(() => handlers.get(message)?.(received.value as never));
  };
  const settle = (): void => {
    for (now += 1000; queue.length > 0;) queue.shift()!();
  };
  const mobility = new Mobility({
    instance: "rehearsal",
    bus: { send, on: (message, handler) => void handlers.set(message, handler), serve: nothing },
    clock: {
      now: () => now,
      after(delay, action) {
        if (delay < 1) queue.push(action);
        return { cancel: nothing };
      },
    },
    log: { debug: nothing, info: nothing, warn: nothing, error: nothing },
    counters,
    settings: { ...settings, mobility: { ...settings.mobility, include: [], exclude: [] } },
    random,
    owns: () => true,
    ready: nothing,
  }, {
    links: () => [{ index: 1, name: "rehearsal", running: true }],
    addresses: () => [{ ifindex: 1, address: addressNumber(own), tentative: false, deprecated: false }],
    route: () => ({ ifindex: 1, metric: 0, leavesHost: true }),
    watch: nothing,
  });
  handlers.set(sendProbe, (probe) => send(probeAnswered, probe));

  const key = { local: "2001:22::1" as Hit, peer: "2001:22::2" as Hit, exchange: "rehearsal" };
  const terms = {
    initiator: true,
    announced: [],
    dhGroup: 7,
    espSuite: 13,
    signalingMode: "default" as const,
    rekeys: 0,
  };
  send(sasHeld, { forwarder: "rehearsal", associations: [] });
  send(associationChanged, {
    ...key,
    state: "ESTABLISHED",
    session: { ...key, ...terms, path: pathTo(2, own), pairs: [{ pair: 0 }] },
  });
  settle();
  send(traffic, { associations: [{ ...key, sent: 1, received: 1 }] });
  settle();
  own = 3;
  mobility.reload();
  const path = pathTo(4, own);
  send(sourceChanged, { ...key, pair: 0, path });
  send(peerLocators, {
    ...key,
    path,
    locators: [{ address: path.remote.address, traffic: "both", preferred: true, lifetime: 60 }],
  });
  send(pathVerified, { ...key, path, nominated: false });
  settle();
  return counters;
}
