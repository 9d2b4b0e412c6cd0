import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { type Datagram, describe, type Kind, kindOf } from "./datagram.ts";
import type { Host } from "./host.ts";
import { Random } from "./random.ts";
import { Realm } from "./realm.ts";
import { VirtualClock } from "./virtual_clock.ts";

/** A datagram as it left a host. */
export interface Sent extends Datagram {
  readonly kind: Kind;
  readonly from: Host;
  readonly ifindex: number;
  readonly at: Millis;
}

/** Which datagrams a hook is about. `from` and `to` take a node or a host; `to` does not see through NATs. */
export interface Match {
  kind?: Kind;
  from?: Host | { host: Host };
  to?: Host | { host: Host };
  where?(datagram: Sent): boolean;
  /** Only the first so many. */
  times?: number;
}

export interface Hook {
  /** What it has matched so far. */
  readonly matched: Sent[];
  remove(): void;
}

export interface Conditions {
  /** One way, from host to host. */
  delay: Millis;
  /** Each datagram takes up to so much longer, at random, which reorders them. */
  jitter: Millis;
  loss: number;
  duplication: number;
}

/** A hook's action: `pass` sends a datagram on, now or later. */
type Action = (datagram: Sent, pass: (datagram: Sent) => void) => void;

const hostOf = (end: Host | { host: Host }): Host => "host" in end ? end.host : end;

/** The world of a test: its time, its randomness, and the wires between its hosts. */
export class Network {
  readonly clock = new VirtualClock();
  readonly internet = new Realm();
  readonly random: Random;
  readonly conditions: Conditions;
  /** Prints every datagram and log line. Set it here, or with SIM_TRACE=1 in the environment. */
  tracing = Boolean(Deno.env.get("SIM_TRACE"));
  #hooks: { match: Match; action: Action; matched: Sent[] }[] = [];

  constructor({ seed = 1, ...conditions }: { seed?: number } & Partial<Conditions> = {}) {
    this.random = new Random(seed);
    this.conditions = { delay: 5, jitter: 0, loss: 0, duplication: 0, ...conditions };
  }

  get now(): Millis {
    return this.clock.now();
  }

  runFor(duration: Millis): void {
    this.clock.run(duration);
  }

  /** Returns how long it took for `condition` to hold, and fails the test if it does not in time. */
  runUntil(condition: () => unknown, within: Millis = seconds(10)): Millis {
    const start = this.now;
    if (!this.clock.run(within, () => Boolean(condition()))) throw new Error(`not within ${within} ms: ${condition}`);
    return this.now - start;
  }

  /** The datagrams that match from now on, as they leave their hosts. */
  record(match: Match = {}): Sent[] {
    return this.intercept(match, (datagram, pass) => pass(datagram)).matched;
  }

  drop(match: Match): Hook {
    return this.intercept(match, () => {});
  }

  /** Keeps datagrams back. `release` sends them on and ends the hook. */
  hold(match: Match): Hook & { release(): void } {
    const held: (() => void)[] = [];
    const hook = this.intercept(match, (datagram, pass) => held.push(() => pass(datagram)));
    const release = () => {
      hook.remove();
      for (const pass of held.splice(0)) pass();
    };
    return { ...hook, release };
  }

  /** `change` writes to a copy of each datagram, which goes on in its place. */
  alter(match: Match, change: (datagram: Datagram) => void): Hook {
    return this.intercept(match, (datagram, pass) => {
      const copy = { ...datagram, payload: datagram.payload.slice() };
      change(copy);
      pass(copy);
    });
  }

  /** Puts a datagram on the wire, with any source address. Hooks and losses do not apply to it. */
  inject(datagram: Datagram, realm: Realm = this.internet): void {
    this.clock.after(this.conditions.delay, () => realm.route(datagram));
  }

  /** Hooks see a datagram in the order in which they were made. */
  intercept(match: Match, action: Action): Hook {
    const hook = { match, action, matched: [] };
    this.#hooks = [...this.#hooks, hook];
    return { matched: hook.matched, remove: () => void (this.#hooks = this.#hooks.filter((other) => other !== hook)) };
  }

  /** Takes a datagram from a host through the hooks and the conditions, then calls `arrive`. */
  carry(datagram: Datagram, from: Host, ifindex: number, arrive: (datagram: Datagram) => void): void {
    if (this.tracing) this.trace(from.name, describe(datagram));
    const hooks = this.#hooks;
    const pass = (sent: Sent, next: number): void => {
      const at = hooks.findIndex((hook, i) => i >= next && matches(hook.match, hook.matched.length, sent));
      if (at < 0) return this.#propagate(sent, arrive);
      hooks[at].matched.push(sent);
      hooks[at].action(sent, (passed) => pass(passed, at + 1));
    };
    pass({ ...datagram, kind: kindOf(datagram), from, ifindex, at: this.now }, 0);
  }

  trace(who: string, text: string): void {
    if (this.tracing) console.log(`${this.now.toFixed(1).padStart(9)} ${who.padEnd(6)} ${text}`);
  }

  #propagate(datagram: Datagram, arrive: (datagram: Datagram) => void): void {
    const { delay, jitter, loss, duplication } = this.conditions;
    if (this.random.chance(loss)) return;
    for (let copies = this.random.chance(duplication) ? 2 : 1; copies > 0; copies--) {
      this.clock.after(delay + jitter * this.random.fraction(), () => arrive(datagram));
    }
  }
}

function matches({ kind, from, to, where, times = Infinity }: Match, sofar: number, datagram: Sent): boolean {
  return sofar < times && (!kind || datagram.kind === kind) && (!from || hostOf(from) === datagram.from) &&
    (!to || hostOf(to).has(datagram.destination)) && (!where || where(datagram));
}
