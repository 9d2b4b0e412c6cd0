import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { hostUsage, ping, sleep } from "../../e2e/lab/mod.ts";
import { cpuSeconds, iperf } from "../iperf.ts";
import { openTunnel } from "../overlays.ts";
import { atLeast, atMost, HIPNET, interleave, median, type Scenario } from "../scenario.ts";

const CROWD = fileURLToPath(new URL("../crowd.ts", import.meta.url));
const MANY = Number(Deno.env.get("ASSOCIATIONS") ?? 10_000);
const FEW = MANY / 10;
/** So many of the peers that came last have traffic during the last move. */
const BUSY = MANY / 100;
const PATIENCE = 180_000;

export default {
  title: `${MANY.toLocaleString("en")} associations on one node`,
  async run(options) {
    await using crowded = await openTunnel(HIPNET, options, {
      settings: { access: { allow: ["any"] } },
      hosts: (lab) => Promise.all(["alice", "bob"].map((name) => lab.linkedHost(name, { families: [4] }))),
    });
    const { lab, alice, bob } = crowded;
    const others = await lab.linkedHost("crowd", { families: [4] });
    const crowd = others.spawn([Deno.execPath(), "run", "-A", "--no-check", CROWD, bob.host.address, bob.address]);
    const memory = () => hostUsage(bob.host).reduce((sum, { pssBytes }) => sum + pssBytes, 0);
    const grow = async (count: number) => {
      await crowd.write(`${count}\n`);
      return Number((await crowd.waitFor(new RegExp(`connected ${count} at (\\S+)`), PATIENCE))[1]);
    };
    const move = async (busy = 0) => {
      await crowd.write(`busy ${busy}\n`);
      if (busy > 0) await sleep(3000);
      const [cpu, start] = [cpuSeconds(bob.host), performance.now()];
      await bob.host.links[0].move([4]);
      const until = async (who: string) => {
        await crowd.waitFor(new RegExp(`${who} know ${bob.host.address}\n`), PATIENCE);
        return (performance.now() - start) / 1000;
      };
      const [busySeconds, seconds] = [busy > 0 ? await until("the busy") : 0, await until("all")];
      await sleep(2000);
      return { seconds, busySeconds, cpu: cpuSeconds(bob.host) - cpu };
    };

    await ping(alice.host, bob.address);
    const empty = memory();
    await grow(FEW);
    const few = await move();
    const rates = [];
    for (let step = 1; step <= 5; step++) rates.push(await grow(FEW + step * (MANY - FEW) / 5));
    await sleep(15_000);
    const each = (memory() - empty) / MANY / 1000;

    await using alone = await openTunnel(HIPNET, options);
    const speeds = await interleave(options.runs(5), {
      crowded: async () => (await iperf(crowded, options.seconds)).gigabits,
      alone: async () => (await iperf(alone, options.seconds)).gigabits,
    });
    const many = await move(BUSY);
    const { peers } = await bob.node!.status();
    assert.equal(peers.filter(({ state }) => state === "ESTABLISHED").length, MANY + 1);

    const row = (figure: string, unit: string, samples: number[], target?: ReturnType<typeof atMost>) => (
      { figure, unit, samples: { [HIPNET]: samples }, target }
    );
    return [
      row("Base exchanges answered by one replica", "per s", rates, atLeast(400)),
      row("Memory (PSS) of each association", "kB", [each], atMost(20)),
      row(
        "One stream, against a node without them",
        "%",
        [100 * median(speeds.crowded) / median(speeds.alone)],
        atLeast(90),
      ),
      row(`A move reaches ${FEW} peers in`, "s", [few.seconds]),
      row(`A move reaches ${MANY} peers in`, "s", [many.seconds], atMost(10)),
      row(`It reaches the ${BUSY} of them that have traffic in`, "s", [many.busySeconds], atMost(1)),
      row("CPU time for each peer, many against few", "×", [(many.cpu / MANY) / (few.cpu / FEW)], atMost(1.5)),
    ];
  },
} satisfies Scenario;
