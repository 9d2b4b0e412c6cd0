import { type Millis, minutes, seconds } from "../../../shared/runtime/clock.ts";

/** The loss of a path is that of this many of its latest probes. */
const WINDOW = 80;
/** Of the window, so many lost probes make a path suspicious or lossy, and no more than so many make it good again. */
const losses = { suspicious: 3, lossy: 7, healed: 1 };
/** More probes lost in a row are one short outage, which says little of the path's loss. */
const LONGEST_RUN = 3;

/** A sign of loss puts a path in doubt for this long. */
const DOUBT = seconds(1);

/** A path is slow once its round trip has stayed this much above its least, and at twice that, for this long. */
const slowness = { extra: 200, lasting: seconds(2) };

/**
 * A path is steady if the median of its latest round trips is this close to their least. One that answers as quickly as
 * only a cable does is steady too, since its spread is that of busy hosts.
 */
const steadiness = { spread: 3, cable: 2, samples: 16, leastSamples: 4 };
/** An answer that is this much later than usual shows a stall, which is remembered for this long. */
const stall = { extra: 150, memory: minutes(2) };

/** So many answers in a row, each this much slower than on the unloaded path, show a standing queue. */
const queue = { samples: 6, extra: 4, extraShare: 0.25 };
/** This host's own traffic is blamed for a queue for this long after it has ended. */
const DRAIN_TIME = seconds(3.5);

interface Sample {
  /** When the probe was sent. */
  readonly at: Millis;
  /** Absent if it was lost. */
  readonly roundTrip?: Millis;
  judged?: true;
}

const lostIn = (samples: readonly Sample[]): number =>
  samples.filter(({ roundTrip }) => roundTrip === undefined).length;
const roundTripsOf = (samples: readonly Sample[]): Millis[] => samples.flatMap(({ roundTrip }) => roundTrip ?? []);

/** What the latest probes on a path say of its loss and delay. */
export class PathQuality {
  /** In the order of sending. */
  #samples: readonly Sample[] = [];
  #least: Millis = Infinity;
  /** The least round trip since shortly before this host last began to load the path. */
  #unloaded: Millis = Infinity;
  #stalledAt: Millis = -Infinity;
  #loadedAt: Millis = -Infinity;
  #steady = false;
  /** The path works, but badly. Only `judge` changes this. */
  poor?: "lossy" | "slow";
  /** When a probe or the traffic last gave a sign of loss. */
  lossSeenAt: Millis = -Infinity;

  get sampleCount(): number {
    return this.#samples.length;
  }

  get loss(): number | undefined {
    return this.#samples.length > 0 ? lostIn(this.#samples) / this.#samples.length : undefined;
  }

  /** The path is poor, or may soon be found so. */
  get suspicious(): boolean {
    return this.poor !== undefined || lostIn(this.#samples) >= losses.suspicious;
  }

  get good(): boolean {
    return this.poor === undefined && lostIn(this.#samples.slice(-WINDOW / 2)) <= losses.healed;
  }

  isInDoubt(now: Millis): boolean {
    return now < this.lossSeenAt + DOUBT;
  }

  /** Answers come so regularly that a short silence means a failure. */
  isSteady(now: Millis): boolean {
    return this.#steady && now - this.#stalledAt > stall.memory;
  }

  /** The probes that were sent after a time, and the share of them that was lost. */
  since(time: Millis): { count: number; loss: number } {
    const samples = this.#samples.filter(({ at }) => at > time);
    return { count: samples.length, loss: lostIn(samples) / Math.max(1, samples.length) };
  }

  answered(at: Millis, roundTrip: Millis): void {
    this.#add({ at, roundTrip });
    this.#least = Math.min(this.#least, roundTrip);
    this.#unloaded = Math.min(this.#unloaded, roundTrip);
    const latest = roundTripsOf(this.#samples.slice(-steadiness.samples)).sort((a, b) => a - b);
    const median = latest[latest.length >> 1];
    this.#steady = latest.length >= steadiness.leastSamples &&
      (median - latest[0] <= steadiness.spread || latest[0] <= steadiness.cable);
    if (roundTrip > median + stall.extra) this.#stalledAt = at;
  }

  lost(at: Millis): void {
    if (lostIn(this.#samples.filter((sample) => sample.at < at).slice(-LONGEST_RUN)) < LONGEST_RUN) this.#add({ at });
  }

  /**
   * Decides whether the path is poor, once it is known whether this host has `loaded` it meanwhile. Losses and delay in a
   * queue that its own traffic has filled would follow that traffic to any other path, so they do not count.
   */
  judge(now: Millis, loaded: boolean): void {
    if (loaded) this.#loadedAt = now;
    const ownQueue = now - this.#loadedAt < DRAIN_TIME;
    if (ownQueue) {
      // No queue has held a packet for longer than the longest round trip.
      const drainedAt = this.#loadedAt + Math.max(...roundTripsOf(this.#samples));
      this.#samples = this.#samples.filter(({ at, roundTrip, judged }, i) =>
        roundTrip !== undefined || judged || at > drainedAt || !this.#wasQueued(i)
      );
    } else this.#unloaded = Math.min(...roundTripsOf(this.#samples).slice(-steadiness.samples));
    for (const sample of this.#samples) sample.judged = true;
    const lost = lostIn(this.#samples);
    const lossy = this.poor === "lossy" ? lost > losses.healed : lost >= losses.lossy;
    const slow = (this.poor === "slow" || !ownQueue) && this.#hasSlowed();
    this.poor = lossy ? "lossy" : slow ? "slow" : undefined;
  }

  #add(sample: Sample): void {
    const place = this.#samples.findLastIndex(({ at }) => at <= sample.at) + 1;
    this.#samples = this.#samples.toSpliced(place, 0, sample).slice(-WINDOW);
  }

  #wasQueued(place: number): boolean {
    const before = roundTripsOf(this.#samples.slice(0, place)).slice(-queue.samples);
    const after = roundTripsOf(this.#samples.slice(place)).slice(0, queue.samples);
    const bound = this.#unloaded + Math.max(queue.extra, queue.extraShare * this.#unloaded);
    return [before, after].some((side) => side.length > 0 && Math.min(...side) > bound);
  }

  #hasSlowed(): boolean {
    const answered = this.#samples.filter(({ roundTrip }) => roundTrip !== undefined);
    const from = answered.findLastIndex(({ at }) => at <= answered.at(-1)!.at - slowness.lasting);
    if (from < 0) return false;
    return Math.min(...roundTripsOf(answered.slice(from))) > this.#least + Math.max(this.#least, slowness.extra);
  }
}
