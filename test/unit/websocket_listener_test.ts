/** The listener and the dialler over real TCP and TLS on loopback. Time is virtual, and the forwarder is a list. */
import assert from "node:assert/strict";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { WebSocket } from "ws";
import { until } from "../../cli/sandbox/until.ts";
import { Call } from "../../services/websocket/call.ts";
import { callerLimits, Callers } from "../../services/websocket/callers.ts";
import { Listener } from "../../services/websocket/listener.ts";
import { newcomerLimits, Newcomers } from "../../services/websocket/newcomers.ts";
import { queueLimits } from "../../services/websocket/send_queue.ts";
import { Counters } from "../../shared/runtime/counters.ts";
import { dial } from "../../shared/websocket/dial.ts";
import { SUBPROTOCOL, writeMessage } from "../../shared/websocket/protocol.ts";
import { VirtualClock } from "../sim/rig/virtual_clock.ts";

const run = (bytes) => ({ size: bytes.length, bytes });
const hip = (type) => run(Uint8Array.of(0, 0, 0, 0, 59, 4, type, ...new Uint8Array(37)));
const [I1, R1, R2] = [hip(1), hip(2), hip(4)];
const esp = (length) => run(new Uint8Array(length).fill(7));
const isClosed = (webSocket) => webSocket.readyState === WebSocket.CLOSED;

function listenerTest(name, body) {
  Deno.test(name, { sanitizeOps: false, sanitizeResources: false }, async () => {
    const taken = Deno.listen({ hostname: "127.0.0.1", port: 0 });
    const { port } = taken.addr;
    const context = {
      clock: new VirtualClock(),
      counters: new Counters(),
      log: { warn() {} },
      random: (length) => crypto.getRandomValues(new Uint8Array(length)),
      settings: { websocket: { listen: `127.0.0.1:${port}` } },
    };
    const standIns = [];
    const open = (address, receive) => {
      const standIn = { address, got: [], closed: false, answer: (run) => receive([run]) };
      standIns.push(standIn);
      return { send: (run) => standIn.got.push(run), close: () => standIn.closed = true };
    };
    const callers = new Callers(context, { open });
    const listener = new Listener(context, callers);
    await listener.reconcile();
    assert.match(listener.view().problem, /another program has the port/);
    taken.close();
    await listener.reconcile();
    const call = async (resumeToken?) =>
      (await dial(`wss://127.0.0.1:${port}`, { proxy: "off", resumeToken })).webSocket;
    /** As nginx would. */
    const callFor = async (address) => {
      const headers = { "x-forwarded-for": `203.0.113.9, ${address}` };
      const webSocket = new WebSocket(`ws://127.0.0.1:${port}/any`, SUBPROTOCOL, { headers });
      await once(webSocket, "open");
      return webSocket;
    };
    const pass = (time) => (context.clock.run(time), callers.expire());
    try {
      await body({ port, call, callFor, pass, standIns, callers, context, drops: context.counters.drops });
    } finally {
      pass(callerLimits.silence);
      context.settings.websocket.listen = "off";
      await listener.reconcile();
    }
  });
}

listenerTest("a connection that leads to no association is closed, at whatever stage it stops", async (rig) => {
  const silent = connect(rig.port, "127.0.0.1").on("error", () => {}).resume();
  const halfway = connect(rig.port, "127.0.0.1").on("error", () => {}).resume();
  halfway.write("GET / HTTP/1.1\r\n");
  const [stranger, member] = [await rig.call(), await rig.call()];
  rig.standIns[0].answer(R1);
  rig.standIns[1].answer(R2);
  rig.pass(newcomerLimits.within);
  await until("all three to end", () => silent.destroyed && halfway.destroyed && isClosed(stranger));
  await until("the stand-in to go", () => rig.standIns[0].closed);
  member.send(writeMessage(esp(100)));
  await until("the member to be heard", () => rig.standIns[1].got.length === 1);
  rig.pass(callerLimits.silence);
  await until("the silent member to end", () => isClosed(member) && rig.standIns[1].closed);
});

listenerTest("one source has few newcomers and a share of HIP packets, and takes none of another's", async (rig) => {
  const crowd = [];
  for (let i = 0; i < newcomerLimits.perSource; i++) crowd.push(await rig.callFor(`2001:db8::${i + 1}`));
  await assert.rejects(rig.callFor("2001:db8::ffff"));
  const other = await rig.callFor("192.0.2.7");
  assert.deepEqual(rig.callers.view().at(-1).caller, { address: "192.0.2.7", port: 0 });
  for (const webSocket of crowd) for (let i = 0; i < 30; i++) webSocket.send(writeMessage(I1));
  const excess = 30 * crowd.length - callerLimits.hipPerSecond;
  await until("the excess to be dropped", () => rig.drops["websocket-hip-rate"] === excess);
  other.send(writeMessage(I1));
  await until("the other to be heard", () => rig.standIns.at(-1).got.length === 1);
});

Deno.test("when newcomers fill every place, the oldest makes room", () => {
  const newcomers = new Newcomers({ clock: new VirtualClock(), counters: new Counters() });
  const closed = [];
  for (let i = 0; i < newcomerLimits.all + 2; i++) newcomers.add({ destroy: () => closed.push(i) }, `source ${i}`);
  assert.deepEqual(closed, [0, 1]);
});

listenerTest("a caller that does not read costs a bounded queue, and holds up nobody else", async (rig) => {
  // Deno's TLS reads on while it is paused, so the reading stops at a plain hop before it.
  const hop = connect(rig.port, "127.0.0.1").on("error", () => {});
  const before = createServer((socket) =>
    socket.on("error", () => {}).pipe(hop).on("data", (data) => socket.write(data))
  );
  await once(before.listen(0, "127.0.0.1"), "listening");
  const { webSocket: slow } = await dial(`wss://127.0.0.1:${before.address().port}`, { proxy: "off" });
  before.close();
  const quick = await rig.call();
  const got = { slow: 0, quick: 0, slowHasEnd: false };
  slow.on("message", ({ length }) => length < 1000 ? got.slowHasEnd = true : got.slow += length);
  quick.on("message", () => got.quick++);
  hop.pause();
  const [rounds, bulk] = [400, esp(60_000)];
  for (let i = 1; i <= rounds; i++) {
    for (const standIn of rig.standIns) standIn.answer(bulk);
    await until("the quick one to read", () => got.quick === i, { every: 0 });
  }
  assert.ok(rig.drops["websocket-queue-full"] > rounds / 2);
  rig.standIns[0].answer(esp(100));
  hop.resume();
  await until("the slow one to catch up", () => got.slowHasEnd);
  // The reader's own buffers hold the rest.
  assert.ok(got.slow < queueLimits.bytes + 1e6, `${got.slow} bytes had waited`);
});

listenerTest("a caller that connects again keeps its stand-in, and no other caller gets it", async (rig) => {
  const first = await rig.call("a".repeat(32));
  rig.standIns[0].answer(R2);
  const second = await rig.call("a".repeat(32));
  await until("the first connection to end", () => isClosed(first));
  await rig.call("b".repeat(32));
  assert.equal(rig.standIns.length, 2);
  rig.pass(newcomerLimits.within);
  rig.standIns[0].answer(esp(80));
  assert.deepEqual(new Uint8Array((await once(second, "message"))[0]), writeMessage(esp(80)));
});

listenerTest("a message that is not a run ends its connection, and a browser gets a 404", async (rig) => {
  const tooMany = writeMessage({ size: 1, bytes: new Uint8Array(65) });
  for (const message of ["text", new Uint8Array(0), new Uint8Array(9), tooMany, new Uint8Array(70_000).fill(255)]) {
    const webSocket = await rig.call();
    webSocket.send(message);
    await until("the connection to end", () => isClosed(webSocket));
  }
  assert.deepEqual(rig.standIns.flatMap(({ got }) => got), []);
  for (const more of ["", "Connection: upgrade\r\nUpgrade: websocket\r\n"]) {
    const browser = connect({ port: rig.port, host: "127.0.0.1", allowHalfOpen: true }).on("error", () => {});
    browser.write(`GET / HTTP/1.1\r\nHost: a\r\n${more}\r\n`);
    assert.match(String(await once(browser, "data")), /^HTTP\/1.1 404/);
    await until("the listener to take no more", () => browser.destroyed || void browser.write("more"));
  }
});

Deno.test(
  "a proxy's refusal is explained without the password",
  { sanitizeOps: false, sanitizeResources: false },
  async () => {
    let request = "";
    const server = createServer((socket) =>
      socket.on("error", () => {}).once("data", (data) => {
        request = String(data);
        socket.end(request.startsWith("CONNECT") ? `HTTP/1.1 407 ${request.replaceAll("\r\n", " ")}\r\n\r\n` : "");
        server.close();
      })
    ).listen(0, "127.0.0.1");
    await once(server, "listening");
    const at = `127.0.0.1:${server.address().port}`;
    const { message } = await dial(`wss://${at}`, { proxy: `http://me:p%40ss@${at}` }).catch((error) => error);
    assert.ok(request.includes(`Proxy-Authorization: Basic ${btoa("me:p@ss")}\r\n`));
    assert.equal(
      message,
      `through the proxy ${at}: it answers 407 Proxy Authentication Required; check the user and the password; ` +
        "directly: the connection is refused",
    );
  },
);

listenerTest("a call that leads to no association ends before it is cut off", async ({ port, standIns, context }) => {
  const nothing = () => {};
  const own = { ...context, log: { info: nothing }, bus: { send: nothing }, settings: { websocket: { proxy: "off" } } };
  const calls = [];
  for (const answer of [R1, R2]) {
    const got = [];
    const sockets = { open: () => ({ send: (run) => got.push(run), close: nothing }) };
    const call = new Call(own, sockets, { alsoAt: () => [] }, `wss://127.0.0.1:${port}`, "127.128.0.1");
    await until("the call to open", () => call.view().open && standIns.length > calls.length);
    standIns[calls.push(call) - 1].answer(answer);
    await until("the answer", () => got.length > 0);
  }
  context.clock.run(newcomerLimits.within - 1000);
  assert.deepEqual(calls.map((call) => call.tend()), [false, true]);
  context.clock.run(40_000);
  assert.equal(calls[1].tend(), false);
});
