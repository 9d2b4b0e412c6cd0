import type { Endpoint } from "../../shared/net/path.ts";
import type { Millis } from "../../shared/runtime/clock.ts";

/** A server that is silent for 2 s in all has stalled. The C library gives up on a query after 5 s. */
const RESEND_AFTER: Millis = 250;
const ATTEMPTS = 8;

function queryFor(name: string): Uint8Array {
  const labels = name.split(".").flatMap((label) => [label.length, ...new TextEncoder().encode(label)]);
  const header = [0, 0, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0];
  const [typeA, classIn] = [[0, 1], [0, 1]];
  return Uint8Array.of(...header, ...labels, 0, ...typeA, ...classIn);
}

/** Whether a DNS server on this host sends anything back. This runs as root, so the answer is not read. */
export async function answers({ address: hostname, port }: Endpoint, name: string): Promise<boolean> {
  let socket: Deno.DatagramConn | undefined;
  let timer: ReturnType<typeof setTimeout> | undefined;
  try {
    socket = Deno.listenDatagram({ transport: "udp", hostname, port: 0 });
    const answer = socket.receive(new Uint8Array(1)).then(() => true, () => false);
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      await socket.send(queryFor(name), { transport: "udp", hostname, port });
      const silence = new Promise<false>((resolve) => timer = setTimeout(resolve, RESEND_AFTER, false));
      if (await Promise.race([answer, silence])) return true;
    }
    return false;
  } catch {
    return false;
  } finally {
    clearTimeout(timer);
    socket?.close();
  }
}
