import type { Hit } from "../../../shared/net/hit.ts";
import { minutes, Timers } from "../../../shared/runtime/clock.ts";
import { TokenBucket } from "../../../shared/runtime/token_bucket.ts";
import { Malformed } from "../../../shared/wire/bytes.ts";
import { natModes } from "../../../shared/wire/parameters/nat.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import { bySpeed } from "../core/esp_choice.ts";
import type { Identity } from "../core/identities.ts";
import { bestMatch, policyFor } from "../core/policy.ts";
import type { Replica } from "../core/replica.ts";
import { exchangeLocators } from "../session/locators.ts";
import type { ExchangeHooks } from "./hooks.ts";
import { Load } from "./load.ts";
import { Offer, type OfferTerms, PUZZLE_TIME } from "./offer.ts";

/** RFC 7401 §4.1.2 asks for new secrets every few minutes. */
const ROTATION = minutes(3);
/** A used Diffie-Hellman value is replaced, up to so many times a second. Past that it is offered a while longer. */
const RENEWALS_PER_SECOND = 10;
/** The first packets of the new association go before the next R1 is computed. */
const RENEWAL_DELAY = 50;

/** The R1s on offer, and those that an I2 may still refer to (RFC 7401 §6.7.1). */
export class Offers {
  readonly load: Load = new Load();
  readonly #replica: Replica;
  readonly #hooks: ExchangeHooks;
  readonly #current = new Map<string, Offer>();
  readonly #valid = new Map<number, Offer>();
  readonly #renewals = new TokenBucket(RENEWALS_PER_SECOND, RENEWALS_PER_SECOND);
  readonly #timers: Timers<"rotate" | "precompute">;
  #generation: bigint;

  constructor(replica: Replica, hooks: ExchangeHooks) {
    this.#hooks = hooks;
    this.#replica = replica;
    this.#timers = new Timers(replica.context.clock);
    this.#generation = replica.options.firstGeneration ?? 0n;
  }

  /** Withdraws all R1s, and computes the one that most initiators will ask each identity for. */
  rotate(): void {
    for (const offer of this.#current.values()) this.#withdraw(offer);
    this.precompute();
    this.#timers.set("rotate", ROTATION, () => this.rotate());
  }

  precompute(): void {
    for (const local of this.#replica.identities.all) {
      try {
        this.offerFor(local, undefined, []);
      } catch (error) {
        if (!(error instanceof Malformed)) throw error;
        this.#replica.context.log.error(`the key and group of ${local.hit} do not fit in an R1; choose a smaller one`);
      }
    }
  }

  /** `groups` are the initiator's. Throws `Malformed` if the R1 would be too large. */
  offerFor(local: Identity, initiator: Hit | undefined, groups: readonly number[], relayed = false): Offer {
    const terms = this.#termsFor(local, initiator, groups, relayed);
    const key = keyOf(local, terms);
    let offer = this.#current.get(key);
    if (!offer) {
      offer = this.#make(local, terms);
      this.#current.set(key, offer);
      this.#valid.set(offer.id, offer);
    }
    return offer;
  }

  byId(id: number): Offer | undefined {
    return this.#valid.get(id);
  }

  /** Replaces an R1 that a valid I2 has answered (RFC 7401 §5.3.2). */
  used(offer: Offer): void {
    const isCurrent = [...this.#current.values()].includes(offer);
    if (!isCurrent || !this.#renewals.take(this.#replica.context.clock.now())) return;
    this.#withdraw(offer);
    this.#timers.set("precompute", RENEWAL_DELAY, () => this.precompute());
  }

  #termsFor(local: Identity, initiator: Hit | undefined, wanted: readonly number[], relayed: boolean): OfferTerms {
    const { settings, clock } = this.#replica.context;
    const policy = policyFor(settings, local.version, initiator);
    const { iceHipUdp, udpEncapsulation } = natModes;
    const prefersIce = relayed || this.#hooks.relays.length > 0;
    const locators = settings.exchange.locators === "all" ? exchangeLocators(this.#replica, policy) : [];
    return {
      policy,
      groups: profiles[local.version].negotiatesLists
        ? [bestMatch(policy.dhGroups, wanted) ?? policy.dhGroups[0]]
        : policy.dhGroups.slice(0, 2),
      espSuites: bySpeed(policy.espSuites, this.#replica.chachaSpeed),
      difficulty: this.load.difficulty(clock.now()),
      natModes: !policy.ice ? [] : prefersIce ? [iceHipUdp, udpEncapsulation] : [udpEncapsulation, iceHipUdp],
      pacing: settings.exchange.check_pacing_ms,
      services: policy.dialect.requiredParametersOnly ? undefined : this.#hooks.offeredServices(local.version),
      networkTags: this.#hooks.credentials.offeredTags(local.hit, initiator),
      // None is preferred: I2 has to come by the path that the puzzle was given to.
      locators: locators.map(({ address, traffic, lifetime }) => ({ address, traffic, lifetime, preferred: false })),
    };
  }

  #make(local: Identity, terms: OfferTerms): Offer {
    try {
      return new Offer(this.#replica, local, terms, ++this.#generation);
    } catch (error) {
      // The second value of a HIPv1 R1 is left out where there is no room for it.
      if (!(error instanceof Malformed) || terms.groups.length === 1) throw error;
      return this.#make(local, { ...terms, groups: terms.groups.slice(0, 1) });
    }
  }

  #withdraw(offer: Offer): void {
    for (const [key, each] of this.#current) if (each === offer) this.#current.delete(key);
    this.#replica.context.clock.after(PUZZLE_TIME, () => {
      this.#valid.delete(offer.id);
      offer.expire();
    });
  }
}

function keyOf(local: Identity, terms: OfferTerms): string {
  return `${local.hit} ${JSON.stringify(terms)}`;
}
