import assert from "node:assert/strict";
import { hipTypesIn, MAX_DATAGRAMS, readMessage, writeMessage } from "../../../shared/websocket/protocol.ts";
import { refusalIn } from "../../../shared/websocket/proxy.ts";
import { concat } from "../../../shared/wire/bytes.ts";
import { mutate } from "../mutate.ts";
import type { Target } from "../target.ts";

/** The messages of a WebSocket, and a proxy's answers. */
export const webSocket: Target = {
  sessionLength: 5000,
  start(random) {
    const seeds = [
      writeMessage({ size: 44, bytes: concat(new Uint8Array(4), random.bytes(40)) }),
      writeMessage({ size: 100, bytes: random.bytes(950) }),
      new TextEncoder().encode("HTTP/1.1 407 Proxy Authentication Required\r\n\r\n"),
    ];
    return {
      next: () => mutate(random, seeds),
      feed(input) {
        assert.match(refusalIn(new TextDecoder().decode(input), false) ?? "", /^[ -~]{0,200}$/);
        const run = readMessage(input);
        if (!run) return false;
        assert.deepEqual(writeMessage(run), input);
        assert.ok(hipTypesIn(run).length <= MAX_DATAGRAMS);
        return true;
      },
    };
  },
};
