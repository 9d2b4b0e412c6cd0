import { fileURLToPath } from "node:url";
import { packetReceived, sendPacket } from "../../../shared/bus/contract/forwarder.ts";
import { minutes } from "../../../shared/runtime/clock.ts";
import { type Host, serviceProcess, sleep, withLab } from "../../e2e/lab/mod.ts";
import { viaRvs } from "../../sim/rig/stories.ts";
import { cpuSeconds } from "../iperf.ts";
import { SINK_PORT } from "../rendezvous/clients.ts";
import { atLeast, atMost, HIPNET, interleave, median, type Row, type Scenario } from "../scenario.ts";

const RATE = 2000;
const [FEW, MANY] = [100, 10_000];

function script(host: Host, name: string, ...args: (string | number)[]): Promise<string> {
  const path = (file: string) => fileURLToPath(new URL(file, import.meta.url));
  const deno = [
    Deno.execPath(),
    "run",
    "--quiet",
    "--allow-all",
    "--unstable-net",
    "--config",
    path("../../../deno.json"),
  ];
  return host.run([...deno, path(`../rendezvous/${name}.ts`), ...args.map(String)]);
}

/** The real time that a server's signaling logic takes from a client's refresh to its answer, in virtual-time runs. */
function refreshCosts(): number[] {
  const { net, hub } = viaRvs();
  const costs: number[] = [];
  let start: number | undefined;
  net.runFor(minutes(5));
  hub.bus.watch(packetReceived, () => void (start = performance.now()));
  hub.bus.watch(sendPacket, ({ packet }) => {
    const isUpdate = packet[2] === 16;
    if (start && isUpdate) costs.push(performance.now() - start);
    start = undefined;
  });
  net.runFor(minutes(10));
  return costs;
}

export default {
  title: "A rendezvous server with 10,000 registrations",
  run: (options) =>
    withLab(async (lab) => {
      const load = await lab.linkedHost("load");
      await load.nft(
        `table ip sink { chain input { type filter hook input priority 0; udp dport ${SINK_PORT} counter drop; }; }`,
      );
      const arrived = async () => Number(/packets (\d+)/.exec(await load.run("nft list table ip sink"))![1]);
      const settings = { ...options.settings, rendezvous: { serve: true }, access: { allow: "any" } };
      const serverFor = async (clients: number) => {
        const hub = await lab.node(`hub${clients}`, settings);
        const { host } = hub;
        await hub.start();
        await script(host, "register", host.path("state"), clients, load.address);
        await sleep(1000);
        await script(load, "load", host.address, clients, RATE, 2);
        return { host, clients };
      };
      const servers = { few: await serverFor(FEW), many: await serverFor(MANY) };
      const measure = ({ host, clients }: typeof servers.few) => async () => {
        const rvsSeconds = () => serviceProcess(host, "rvs")!.cpuSeconds;
        const before = [cpuSeconds(host), rvsSeconds()];
        const earlier = await arrived();
        await script(load, "load", host.address, clients, RATE, options.seconds);
        const relayed = await arrived() - earlier;
        const [cost, rvsCost] = [cpuSeconds(host), rvsSeconds()].map((after, i) => 1e6 * (after - before[i]) / relayed);
        return { rate: relayed / options.seconds, cost, rvsCost };
      };
      const { few, many } = await interleave(options.runs(3), {
        few: measure(servers.few),
        many: measure(servers.many),
      });
      const memory = (name: string) => {
        const [small, large] = [servers.few, servers.many].map(({ host }) => serviceProcess(host, name)!.pssBytes);
        return [(large - small) / (MANY - FEW) / 1000];
      };
      const row = (figure: string, unit: string, samples: number[], target?: Row["target"]): Row => (
        { figure, unit, samples: { [HIPNET]: samples }, target }
      );
      const costs = (samples: typeof few) => samples.map(({ cost }) => cost);
      return [
        row(`I1s relayed, of ${RATE} offered`, "per second", many.map(({ rate }) => rate), atLeast(RATE)),
        row("CPU per I1, all processes, 100 registered", "µs", costs(few)),
        row("CPU per I1, all processes, 10,000 registered", "µs", costs(many)),
        row("The same, as a multiple", "×", [median(costs(many)) / median(costs(few))], atMost(1.5)),
        row("CPU per I1, rvs alone", "µs", many.map(({ rvsCost }) => rvsCost)),
        row("Memory per registration, rvs", "kB", memory("rvs")),
        row("Memory per registration, nats-server", "kB", memory("nats-server")),
        row("Signaling's time per refresh", "ms", [median(refreshCosts())]),
      ];
    }),
} satisfies Scenario;
