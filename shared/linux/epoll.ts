import { libc, must, POLLIN, readable, SOCK_CLOEXEC } from "./libc.ts";

const ADD = 1;
const MODIFY = 3;
const MAX_EVENTS = 16;
/** `struct epoll_event` is packed on x86-64 alone. */
const [EVENT_WORDS, DATA_WORD] = Deno.build.arch === "x86_64" ? [3, 1] : [4, 2];

/** Waits for descriptors to become readable, and knows each by a number. The kernel forgets one that is closed. */
export class Epoll {
  readonly #fd = must(libc.epoll_create1(SOCK_CLOEXEC), "make an epoll instance");
  readonly #events = new Int32Array(MAX_EVENTS * EVENT_WORDS);
  readonly #pointer = Deno.UnsafePointer.of(this.#events);

  watch(fd: number, name: number): void {
    const event = new Int32Array(EVENT_WORDS);
    event[0] = POLLIN;
    event[DATA_WORD] = name;
    if (libc.epoll_ctl(this.#fd, MODIFY, fd, event) < 0) {
      must(libc.epoll_ctl(this.#fd, ADD, fd, event), "watch a socket");
    }
  }

  /** Returns how many descriptors are ready. */
  wait(timeout: number): number {
    return libc.epoll_wait(this.#fd, this.#pointer, MAX_EVENTS, timeout);
  }

  /** For a thread with an event loop: resolves when a descriptor is ready. */
  whenReady(): Promise<void> {
    return readable(this.#fd);
  }

  nameOf(ready: number): number {
    return this.#events[ready * EVENT_WORDS + DATA_WORD];
  }

  close(): void {
    libc.close(this.#fd);
  }
}
