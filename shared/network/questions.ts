import { answerReceived, sendLetter } from "../bus/contract/network.ts";
import type { Hit } from "../net/hit.ts";
import type { Millis, Timer } from "../runtime/clock.ts";
import type { Context } from "../runtime/context.ts";
import { Reader } from "../wire/bytes.ts";
import type { Answer, Question } from "./letters.ts";

const MAX_OPEN = 4096;
/** The wait before a question is repeated grows by half each time. */
const wait = { first: 400, longest: 3000 };

/** Gets undefined if no answer came in time. The round trip is counted from the last repetition. */
export type OnAnswer = (answer: Answer | undefined, roundTrip: Millis) => void;

/** Puts questions to hubs, and repeats each until it is answered or its time is up. */
export class Questions {
  readonly #context: Context;
  readonly #open = new Map<number, { hub: Hit; network: Hit; answered(answer: Answer): void }>();

  constructor(context: Context, service: keyof typeof answerReceived) {
    this.#context = context;
    context.bus.on(answerReceived[service], ({ from, network, id, answer }) => {
      const open = this.#open.get(id);
      if (open?.hub === from && open.network === network) open.answered(answer);
    });
  }

  /** `onAnswer` is called once, and never from within this call. Cancelling keeps it from being called. */
  ask(
    network: Hit,
    hub: Hit,
    question: Question,
    within: Millis,
    onAnswer: OnAnswer,
    firstWait: Millis = wait.first,
  ): Timer {
    const { bus, clock, counters } = this.#context;
    if (this.#open.size >= MAX_OPEN) {
      counters.drop("too-many-questions");
      return clock.after(0, () => onAnswer(undefined, 0));
    }
    const id = new Reader(this.#context.random(4)).u32();
    const deadline = clock.now() + within;
    let sentAt: Millis;
    let timer: Timer;
    const cancel = (): void => {
      timer.cancel();
      this.#open.delete(id);
    };
    const answered = (answer?: Answer): void => {
      cancel();
      onAnswer(answer, clock.now() - sentAt);
    };
    const send = (delay: Millis): void => {
      sentAt = clock.now();
      bus.send(sendLetter, { to: hub, letter: { network, id, question } });
      timer = sentAt + delay < deadline
        ? clock.after(delay, () => send(Math.min(1.5 * delay, wait.longest)))
        : clock.after(deadline - sentAt, answered);
    };
    this.#open.set(id, { hub, network, answered });
    send(firstWait);
    return { cancel };
  }
}
