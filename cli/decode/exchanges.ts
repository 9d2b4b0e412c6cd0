import { equalBytes } from "@noble/ciphers/utils.js";
import { hashOfHit } from "../../shared/crypto/hashes.ts";
import type { Hit } from "../../shared/net/hit.ts";
import type { Dialect } from "../../shared/registry/dialects.ts";
import { lookUp } from "../../shared/registry/registry.ts";
import { verifyMac } from "../../shared/wire/mac.ts";
import type { Packet } from "../../shared/wire/packet.ts";
import { HIP_MAC, HIP_MAC_2, HOST_ID, SOLUTION } from "../../shared/wire/parameters/base.ts";
import { KEM_LIST, suitesIn } from "../../shared/wire/parameters/extensions.ts";
import { REG_RESPONSE } from "../../shared/wire/parameters/rendezvous.ts";
import { profiles } from "../../shared/wire/profile.ts";
import type { Parameter } from "../../shared/wire/tlv.ts";
import { Exchange, nearestFirst } from "./exchange.ts";
import { type KeyLog, pairOf } from "./key_log.ts";
import type { Verdict } from "./report.ts";

/** The outcome of a MAC, and the exchange that the packet belongs or seems to belong to. */
export interface Attribution {
  readonly mac: Verdict;
  readonly exchange?: Exchange;
}

const MAX_HOST_ID_FORMS = 8;

/** The base exchanges of a capture, and the checks that need their keys. */
export class Exchanges {
  /** The exchanges of each pair of hosts, the newest first. */
  readonly #byPair = new Map<string, Exchange[]>();
  /** The pairs whose latest I2 found no key, so that a failed MAC says nothing. */
  readonly #unkeyed = new Set<string>();
  /** For each client, the exchanges in which it has registered. */
  readonly #registrations = new Map<Hit, Set<Exchange>>();
  /** HOST_ID parameters as they stood in each responder's R1s, for HIP_MAC_2. */
  readonly #r1HostIds = new Map<Hit, Uint8Array[]>();

  constructor(readonly keyLog: KeyLog, readonly dialect: Dialect) {}

  between(a: Hit, b: Hit): readonly Exchange[] {
    return this.#byPair.get(pairOf(a, b)) ?? [];
  }

  /** Remembers the HOST_ID of an R1 whose signature the caller has verified. */
  noteR1(r1: Packet): void {
    const { whole } = r1.find(HOST_ID)!;
    const others = (this.#r1HostIds.get(r1.sender) ?? []).filter((known) => !equalBytes(known, whole));
    this.#r1HostIds.set(r1.sender, [whole.slice(), ...others].slice(0, MAX_HOST_ID_FORMS));
  }

  /** Finds the logged secret under which an I2's MAC holds. */
  begin(i2: Packet): Attribution {
    const pair = pairOf(i2.sender, i2.receiver);
    const attribution = this.#findSecret(i2);
    if (attribution.mac) this.#unkeyed.delete(pair);
    else this.#unkeyed.add(pair);
    return attribution;
  }

  #findSecret(i2: Packet): Attribution {
    const { sender, receiver } = i2;
    const earlier = this.between(sender, receiver);
    const { i, j } = i2.require(SOLUTION);
    const repeated = earlier.find((e) => e.confirmed && equalBytes(e.input.i, i) && equalBytes(e.input.j, j));
    if (repeated && this.#macHolds(repeated, i2)) return { mac: true, exchange: repeated };

    const profile = profiles[i2.version];
    const [hash, cipher] = [hashOfHit(receiver), lookUp(profile.ciphers, i2.require(profile.cipherList)[0])];
    const secrets = this.keyLog.secrets(sender, receiver);
    const confirmed = earlier.filter((exchange) => exchange.confirmed);
    const expected = confirmed.length > 0 ? confirmed[0].currentSecret + 1 : 0;
    const failed = expected < secrets.length || repeated ? false : null;
    if (!hash || !cipher) return { mac: failed };

    const input = { hash, local: sender, peer: receiver, i: i.slice(), j: j.slice() };
    const chosen = { espSuite: suitesIn(i2)[0] ?? 0, cipher, isHybrid: i2.has(KEM_LIST) };
    const keep = (exchange: Exchange): Exchange => {
      this.#byPair.set(pairOf(sender, receiver), [exchange, ...confirmed]);
      return exchange;
    };
    for (const secret of nearestFirst(secrets.length, expected)) {
      const exchange = new Exchange(input, chosen, secrets, secret);
      exchange.confirmed = this.#macHolds(exchange, i2);
      if (exchange.confirmed) return { mac: true, exchange: keep(exchange) };
    }
    // The I2 may be damaged in a way that leaves the keys right, and then the packets after it can still be read.
    if (expected >= secrets.length) return { mac: failed };
    return { mac: false, exchange: keep(new Exchange(input, chosen, secrets, expected)) };
  }

  /** Checks the MAC of a packet that follows an I2. */
  attribute(packet: Packet): Attribution {
    const candidates = this.between(packet.sender, packet.receiver);
    const exchange = candidates.find((exchange) => this.#macHolds(exchange, packet));
    if (exchange && packet.has(REG_RESPONSE)) {
      this.#registrations.set(packet.receiver, (this.#registrations.get(packet.receiver) ?? new Set()).add(exchange));
    }
    if (exchange) return { mac: true, exchange };
    const lacksR1 = packet.type === "R2" && !this.#r1HostIds.has(packet.sender);
    const keyed = candidates.length > 0 && !this.#unkeyed.has(pairOf(packet.sender, packet.receiver));
    return { mac: keyed && !lacksR1 ? false : null, exchange: candidates[0] };
  }

  /** RVS_HMAC or RELAY_HMAC, keyed by a registration: the server's key towards its client, or the client's. */
  checkServerMac(packet: Packet, kind: Parameter<Uint8Array>): Verdict {
    const of = (client: Hit): Exchange[] => [...this.#registrations.get(client) ?? []];
    const toClient = of(packet.receiver).map((exchange) => exchange.hipKeys(exchange.peerOf(packet.receiver)));
    const fromClient = of(packet.sender).map((exchange) => exchange.hipKeys(packet.sender));
    if ([...toClient, ...fromClient].some(({ integrity }) => verifyMac(packet, kind, integrity))) return true;
    return toClient.length > 0 ? false : null;
  }

  #macHolds(exchange: Exchange, packet: Packet): boolean {
    const swapped = this.dialect.exchangeMacKeysSwapped && (packet.type === "I2" || packet.type === "R2");
    const { integrity } = exchange.hipKeys(swapped ? packet.receiver : packet.sender);
    if (packet.type !== "R2") return verifyMac(packet, HIP_MAC, integrity);
    return (this.#r1HostIds.get(packet.sender) ?? []).some((hostId) => verifyMac(packet, HIP_MAC_2, integrity, hostId));
  }
}
