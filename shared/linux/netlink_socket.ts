import { Errno, SystemError } from "./errno.ts";
import { AF_NETLINK, errno, libc, MSG_DONTWAIT, must, readable, SOCK_CLOEXEC, SOCK_RAW } from "./libc.ts";
import {
  decodeMessages,
  encodeMessage,
  type NetlinkMessage,
  NLM_F_ACK,
  NLM_F_DUMP,
  NLM_F_DUMP_INTR,
  NLM_F_REQUEST,
  NLMSG_DONE,
  NLMSG_ERROR,
  viewOf,
} from "./netlink.ts";

export const NETLINK_ROUTE = 0;

/** The kernel fills a datagram of a dump to at most 32 KiB. */
const DATAGRAM_BYTES = 32 * 1024;
/** After so many interrupted dumps the last one is returned. The change that interrupted it is also an event. */
const DUMP_ATTEMPTS = 20;

interface Exchange {
  readonly answers: NetlinkMessage[];
  /** The kernel marked the dump with NLM_F_DUMP_INTR. */
  readonly interrupted: boolean;
}

/** Use one socket for requests and another for `watch`, so that answers and events do not mix. */
export class NetlinkSocket {
  readonly #fd: number;
  readonly #buffer = new Uint8Array(DATAGRAM_BYTES);
  #sequence = 0;

  /** `groups` is a mask of the multicast groups to join, such as RTMGRP_LINK. */
  constructor(protocol = NETLINK_ROUTE, groups = 0) {
    this.#fd = must(libc.socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, protocol), "open a netlink socket");
    const address = Uint32Array.of(AF_NETLINK, 0, groups);
    must(libc.bind(this.#fd, address, address.byteLength), "bind a netlink socket");
  }

  /**
   * Sends a request or a dump and returns its answers. Throws "cannot `action`" as a SystemError if it is refused.
   * A dump is repeated if the kernel says that its table changed meanwhile, since entries may then be missing.
   */
  request(action: string, type: number, flags: number, payload: Uint8Array): NetlinkMessage[] {
    for (let attempt = 1;; attempt++) {
      const sequence = ++this.#sequence;
      const message = encodeMessage({ type, flags: flags | NLM_F_REQUEST | NLM_F_ACK, sequence, payload });
      const { answers, interrupted } = this.exchange(action, message, sequence);
      if (!interrupted || attempt === DUMP_ATTEMPTS) return answers;
    }
  }

  /** Lists a whole table. `headerBytes` is the size of its fixed header, and `decode` may pass over an entry. */
  dump<Item>(
    action: string,
    type: number,
    headerBytes: number,
    decode: (body: Uint8Array) => Item | undefined,
  ): Item[] {
    const answers = this.request(action, type, NLM_F_DUMP, new Uint8Array(headerBytes));
    return answers.flatMap(({ payload }) => decode(payload) ?? []);
  }

  /** Sends encoded messages, and returns the answers to the one numbered `sequence`. An error for any of them throws. */
  exchange(action: string, messages: Uint8Array, sequence: number): Exchange {
    must(libc.send(this.#fd, messages.slice(), messages.length, 0), action);
    const answers: NetlinkMessage[] = [];
    let interrupted = false;
    for (;;) {
      const length = libc.recv(this.#fd, this.#buffer, DATAGRAM_BYTES, 0);
      if (length < 0 && errno() === Errno.EINTR) continue;
      for (const answer of decodeMessages(this.#buffer.slice(0, must(length, action)))) {
        const last = answer.type === NLMSG_ERROR || answer.type === NLMSG_DONE;
        const code = last && answer.payload.length >= 4 ? viewOf(answer.payload).getInt32(0, true) : 0;
        if (code < 0) {
          this.#discardUnread();
          throw new SystemError(action, -code);
        }
        if (answer.sequence !== sequence) continue;
        interrupted ||= (answer.flags & NLM_F_DUMP_INTR) !== 0;
        if (last) return { answers, interrupted };
        answers.push(answer);
      }
    }
  }

  /** A batch gets one error for each refused message, and the next exchange must not take those for its own. */
  #discardUnread(): void {
    while (libc.recv(this.#fd, this.#buffer, DATAGRAM_BYTES, MSG_DONTWAIT) >= 0 || errno() === Errno.ENOBUFS);
  }

  /** Passes on each burst of events, for ever. `overrun` says that the kernel dropped some, so a new dump is due. */
  async watch(handler: (events: NetlinkMessage[], overrun: boolean) => void): Promise<never> {
    for (;;) {
      await readable(this.#fd);
      const events: NetlinkMessage[] = [];
      let overrun = false;
      for (;;) {
        const length = libc.recv(this.#fd, this.#buffer, DATAGRAM_BYTES, MSG_DONTWAIT);
        if (length >= 0) events.push(...decodeMessages(this.#buffer.slice(0, length)));
        else if (errno() === Errno.ENOBUFS) overrun = true;
        else break;
      }
      if (overrun || events.length > 0) handler(events, overrun);
    }
  }

  close(): void {
    libc.close(this.#fd);
  }
}
