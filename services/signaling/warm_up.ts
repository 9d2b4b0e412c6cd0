import { z } from "zod";
import type { Bus } from "../../shared/bus/bus.ts";
import { miss, packetReceived, sendPacket } from "../../shared/bus/contract/forwarder.ts";
import { announce } from "../../shared/bus/contract/mobility.ts";
import { locate, located } from "../../shared/bus/contract/resolver.ts";
import { associationChanged } from "../../shared/bus/contract/signaling.ts";
import type { BodyOf, Message } from "../../shared/bus/declare.ts";
import { DEFAULT_IDENTITY, Settings } from "../../shared/config/settings.ts";
import { generateHostKey } from "../../shared/crypto/identity.ts";
import type { Hit } from "../../shared/net/hit.ts";
import type { IpAddress } from "../../shared/net/ip.ts";
import { HIP_UDP_PORT, type Path } from "../../shared/net/path.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { Counters } from "../../shared/runtime/counters.ts";
import { Signaling } from "./signaling.ts";

const address = "192.0.2.1" as IpAddress;
const path: Path = { remote: { address, port: HIP_UDP_PORT }, local: address, ifindex: 1 };
const nothing = (): void => {};

/** A replica with a throw-away key, whose bus is a queue and whose timers never fire. */
class Rehearsal {
  readonly hit: Hit;
  readonly counters = new Counters();
  partner: Rehearsal = this;
  readonly #handlers = new Map<Message, (body: never) => void>();
  readonly #queue: (() => void)[];
  #hasMoved = false;

  constructor(random: Context["random"], queue: (() => void)[]) {
    const key = generateHostKey("ecdsa-p256", random);
    const bus: Bus = {
      send: (message, body) => this.deliver(message, body),
      on: (message, handler) => void this.#handlers.set(message, handler),
      serve: nothing,
    };
    this.hit = key.identity(2).hit;
    this.#queue = queue;
    this.#standIn(bus);
    new Signaling({
      instance: this.hit,
      bus,
      clock: { now: () => 0, after: () => ({ cancel: nothing }) },
      log: { debug: nothing, info: nothing, warn: nothing, error: nothing },
      counters: this.counters,
      settings: Settings.parse({ access: { allow: ["any"] } }),
      random,
      owns: () => true,
      ready: nothing,
    }, { identities: [{ name: DEFAULT_IDENTITY, anonymous: false, key }] });
  }

  deliver<M extends Message>(message: M, body: BodyOf<M>): void {
    const received = message.body.parse(JSON.parse(JSON.stringify(z.encode(message.body, body))));
    this.#queue.push(() => this.#handlers.get(message)?.(received as never));
  }

  /** Plays the forwarder, the resolver and mobility. */
  #standIn(bus: Bus): void {
    bus.on(sendPacket, ({ packet, carrier }) => {
      this.partner.deliver(packetReceived, { sender: this.hit, packet, carrier, path });
    });
    bus.on(
      locate,
      ({ peer }) => this.deliver(located, { peer, addresses: [{ address }], servers: [], complete: true }),
    );
    bus.on(associationChanged, ({ local, peer, session }) => {
      if (!session?.initiator || this.#hasMoved) return;
      this.#hasMoved = true;
      const locators = [{ address, traffic: "both", preferred: true, lifetime: 1, pair: 0 } as const];
      this.deliver(announce, { local, peer, exchange: session.exchange, locators, paths: [path] });
    });
  }
}

/**
 * Runs a base exchange and a readdress between two replicas in memory. Cold, the first real exchange spends most of
 * its time compiling code and schemas and building the curve's tables. Returns the counters of both.
 */
export function warmUp(random: Context["random"]): Counters[] {
  const queue: (() => void)[] = [];
  const [initiator, responder] = [new Rehearsal(random, queue), new Rehearsal(random, queue)];
  [initiator.partner, responder.partner] = [responder, initiator];
  initiator.deliver(miss, { local: initiator.hit, peer: responder.hit });
  while (queue.length > 0) queue.shift()!();
  return [initiator.counters, responder.counters];
}
