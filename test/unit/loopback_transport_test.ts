import assert from "node:assert/strict";
import { LoopbackTransport } from "../../shared/bus/loopback_transport.ts";
import { openConnection } from "../../shared/bus/nats.ts";

async function connected() {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const transport = new LoopbackTransport();
  const [server] = await Promise.all([listener.accept(), transport.connect(listener.addr)]);
  return { transport, server };
}

Deno.test("the bus's transport writes more than a socket holds whole and in order, before it closes", async () => {
  const { transport, server } = await connected();
  const parts = [8e6, 1, 3e6].map((length, i) => new Uint8Array(length).fill(i));
  for (const part of parts) transport.send(part);
  const [received] = await Promise.all([new Response(server.readable).bytes(), transport.close()]);
  assert.deepEqual([received.length, received.indexOf(1), received.indexOf(2)], [11e6 + 1, 8e6, 8e6 + 1]);
});

Deno.test("a backlog on the bus lets timers run, and the server's end closes the transport", async () => {
  const { transport, server } = await connected();
  const backlog = Uint8Array.from({ length: 1e6 }, (_, i) => i % 251);
  const written = new Blob([backlog]).stream().pipeTo(server.writable);
  const pieces = [];
  let [due, overdueReads, longest] = [false, 0, 0];
  for await (const piece of transport) {
    pieces.push(piece);
    if (due) longest = Math.max(longest, ++overdueReads);
    else [due, overdueReads] = [!!setTimeout(() => due = false), 0];
    // A handler that takes long enough for the timer to fall due.
    for (const start = performance.now(); performance.now() - start < 3;);
  }
  await written;
  assert.ok(longest <= 2, `a timer waited for ${longest} reads`);
  assert.deepEqual(await new Blob(pieces).bytes(), backlog);
  assert.equal(await transport.closed(), undefined);
});

Deno.test("a server on loopback is pinged every 10 s if there is another to turn to, and seldom if not", async () => {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const url = `nats://127.0.0.1:${listener.addr.port}`;
  const serve = async () => {
    const client = await listener.accept();
    const say = (line) => client.write(new TextEncoder().encode(`${line}\r\n`));
    await say('INFO {"proto":1,"version":"2.9.0","max_payload":1024}');
    for await (const bytes of client.readable) if (new TextDecoder().decode(bytes).includes("PING")) await say("PONG");
  };
  for (const [servers, interval] of [[[url], 120_000], [[url, url], 10_000]]) {
    const served = serve();
    const connection = await openConnection({ servers, node: "n", user: "u", password: "p" }, "cli");
    await connection.close();
    await served;
    assert.equal(connection.options.pingInterval, interval);
  }
});
