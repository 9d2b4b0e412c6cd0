import { Lab, LabNetwork, ping, sleep } from "../../e2e/lab/mod.ts";
import { iperf } from "../iperf.ts";
import { openTunnelViaHub } from "../rendezvous.ts";
import { atLeast, atMost, HIPNET, interleave, median, type Scenario } from "../scenario.ts";

const RULES = 1000;
/** About as soon after a start as a person could type a command. */
const PAUSE = 300;

const publicHosts = async (lab) => [await lab.linkedHost("alice"), await lab.linkedHost("bob")];

/** Each rule lets Alice reach one more port of Bob's, and the stream's is the last. */
const longPolicy = () =>
  Array.from({ length: RULES }, (_, i) => {
    const ports = i < RULES - 1 ? `"tcp/${2 * i + 1}"` : '"tcp/5201", "icmp"';
    return `[[allow]]\nfrom = ["alice"]\nto = ["bob"]\nports = [${ports}]\n`;
  }).join("");

async function openBetweenMembers({ settings }, policy?: string) {
  const lab = new Lab();
  try {
    const home = await LabNetwork.create(lab, "hub", settings);
    const nodes = await Promise.all((await publicHosts(lab)).map((host) => lab.node(host, settings)));
    await Promise.all(nodes.map((node) => node.start()));
    let joinSeconds;
    for (const node of nodes) {
      const [invitation, start] = [await home.invite(), performance.now()];
      await node.cli("join", invitation);
      joinSeconds = (performance.now() - start) / 1000;
    }
    if (policy) await home.publish(policy);
    const [alice, bob] = nodes.map((node) => ({ host: node.host, address: node.hit, node }));
    return { alice, bob, joinSeconds, [Symbol.asyncDispose]: () => lab[Symbol.asyncDispose]() };
  } catch (error) {
    await lab[Symbol.asyncDispose]();
    throw error;
  }
}

export default {
  title: "Members of a network, beside listed peers with a hub",
  async run(options) {
    const opens = { members: () => openBetweenMembers(options), listed: () => openTunnelViaHub(options, publicHosts) };
    const joins = [];
    const firstPing = (open) => async () => {
      await using tunnel = await open();
      if (tunnel.joinSeconds) joins.push(tunnel.joinSeconds);
      await sleep(PAUSE);
      return await ping(tunnel.alice.host, tunnel.bob.address);
    };
    const pings = await interleave(options.runs(5), {
      members: firstPing(opens.members),
      listed: firstPing(opens.listed),
    });

    await using members = await opens.members(), listed = await opens.listed();
    await using ruled = await openBetweenMembers(options, longPolicy());
    const stream = (tunnel) => async () => (await iperf(tunnel, options.seconds)).gigabits;
    const speeds = await interleave(options.runs(5), {
      members: stream(members),
      listed: stream(listed),
      ruled: stream(ruled),
    });

    const row = (figure, unit, samples, target?) => ({ figure, unit, samples: { [HIPNET]: samples }, target });
    const against = (samples, others) => samples.map((sample) => sample / median(others));
    return [
      row("`hipnet join`", "s", joins, atMost(1)),
      row("First ping between members", "ms", pings.members),
      row("Against that between listed peers", "×", against(pings.members, pings.listed), atMost(1.25)),
      row("One stream between members", "Gbit/s", speeds.members),
      row("Against that between listed peers", "×", against(speeds.members, speeds.listed), atLeast(0.95)),
      row(`With ${RULES} rules, against one`, "×", against(speeds.ruled, speeds.members), atLeast(0.95)),
    ];
  },
} satisfies Scenario;
