import assert from "node:assert/strict";
import { partitionOf, PARTITIONS } from "../../shared/bus/subjects.ts";
import { parseHit } from "../../shared/net/hit.ts";
import { labTest, until } from "../e2e/lab/mod.ts";

const ASSOCIATIONS = 300;
const PATIENCE = { timeout: 120_000, every: 1000 };

const ECHO = `
  const socket = Deno.listenDatagram({ transport: "udp", hostname: Deno.args[0], port: 7 });
  console.log("listening");
  for await (const [data, sender] of socket) await socket.send(data, sender);`;

/** From ten HITs at a time, without ever sending again, so that one lost packet ends the rounds for good. */
const CALLER = `
  const [hub, ...hits] = Deno.args;
  const sockets = hits.map((hostname) => Deno.listenDatagram({ transport: "udp", hostname, port: 0 }));
  for (;;) {
    const turns = sockets.values();
    await Promise.all(Array.from({ length: 10 }, async () => {
      for (const socket of turns) {
        await socket.send(new Uint8Array(1), { transport: "udp", hostname: hub, port: 7 });
        await socket.receive();
      }
    }));
    console.log("round");
    await new Promise((resolve) => setTimeout(resolve, 200));
  }`;

labTest("three replicas of signaling share 300 associations, and killing one loses no packet", async (lab, step) => {
  const hub = await lab.node("hub", { access: { allow: "any" } });
  const identities = Array.from({ length: ASSOCIATIONS - 1 }, (_, i) => ({ name: `n${i}`, anonymous: true }));
  const crowd = await lab.node("crowd", { identities, peers: [hub.asPeer()] });
  await Promise.all([hub.start(), crowd.start()]);
  const replicas = [1, 2].map(() => hub.host.spawn(hub.command("service", "signaling")));
  const shares = async () => (await hub.status()).services.flatMap(({ partitions }) => partitions ? [partitions] : []);
  const shared = (ways: number) =>
    until(`${ways} equal shares`, async () => {
      const all = await shares();
      return all.length === ways && all.flat().length === PARTITIONS && all.every(({ length }) => length >= 10);
    }, PATIENCE);
  const allEstablished = () =>
    until("every association", async () => {
      const { peers } = await hub.status();
      return peers.filter(({ state }) => state === "ESTABLISHED").length === ASSOCIATIONS;
    }, PATIENCE);
  await shared(3);

  const { hits } = await crowd.status();
  const script = (code: string, ...args: string[]) => [Deno.execPath(), "eval", "--unstable-net", code, ...args];
  await hub.host.spawn(script(ECHO, hub.hit)).waitFor(/listening/);
  const caller = crowd.host.spawn(script(CALLER, hub.hit, ...hits));
  const twoMoreRounds = (before = caller.stdout.length) =>
    until("two rounds of echoes", () => caller.stdout.length >= before + 2 * "round\n".length, PATIENCE);

  await step("each holds at least a fifth", async () => {
    await twoMoreRounds();
    await allEstablished();
    for (const partitions of await shares()) {
      const held = hits.filter((hit) => partitions.includes(partitionOf(parseHit(hit)!))).length;
      assert.ok(held >= ASSOCIATIONS / 5, `${held}`);
    }
  });

  await step("the others adopt the associations of one that is killed", async () => {
    await replicas[0].stop("SIGKILL");
    await shared(2);
    await allEstablished();
    await twoMoreRounds();
  });

  await step("and those of one that is stopped, which closes none and loses no packet", async () => {
    assert.equal((await replicas[1].stop()).code, 0);
    await shared(1);
    await allEstablished();
    await twoMoreRounds();
    assert.doesNotMatch(crowd.log, /closed/i);
  });
});
