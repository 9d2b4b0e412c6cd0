import { fileURLToPath } from "node:url";
import { hostUsage, Lab, LabNetwork, ping, sleep } from "../../e2e/lab/mod.ts";
import { atLeast, atMost, HIPNET, type Scenario } from "../scenario.ts";

const CROWD = fileURLToPath(new URL("../crowd.ts", import.meta.url));
const ONLINE = Number(Deno.env.get("ASSOCIATIONS") ?? 10_000);
const STORED = 10 * ONLINE;
/** In ms. Those who are not online in time stay away, and a revocation that takes longer counts as never arriving. */
const patience = { enrolling: 120_000, connecting: 140_000, news: 40_000 };
const IDLE_SECONDS = 60;
/** A hub gives one address only 20 R1s a second for hosts that it has yet to meet, so the crowd has many. */
const CROWD_ADDRESSES = 100;

/** A hub with that many members, of which one is a real node that has talked to it. */
async function network(lab: Lab, settings, online: number, stored: number) {
  const link = (name) => lab.linkedHost(name, { families: [4] });
  const home = await LabNetwork.create(lab, await link("hub"), settings, "10.64.0.0/12");
  const { hub } = home;
  await hub.stop();
  const [{ name }] = Deno.readDirSync(hub.host.path("state/directory"));
  const others = await link("crowd");
  const subnet = others.address.replace(/\d+$/, "");
  await others.ip(...Array.from({ length: CROWD_ADDRESSES }, (_, i) => `address add ${subnet}${100 + i}/24 dev eth0`));
  const crowd = others.spawn([
    ...[Deno.execPath(), "run", "-A", "--no-check", CROWD, hub.host.address, hub.hit],
    ...[hub.host.path(`state/directory/${name}`), `${online}`, `${stored}`],
  ]);
  await crowd.waitFor(/enrolled/, patience.enrolling);
  await hub.start();
  await crowd.write(`${online}\n`);
  await crowd.waitFor(/connected/, patience.connecting).catch(() => crowd.write("enough\n"));
  const [, count, rate] = await crowd.waitFor(/connected (\d+) at (\S+)/, patience.news);
  await crowd.waitFor(/all have heard the news/, patience.news);
  return { home, crowd, count: Number(count), rate: Number(rate), host: await link("member") };
}

export default {
  title: `A network of ${STORED.toLocaleString("en")} members, ${ONLINE.toLocaleString("en")} of them online`,
  async run({ settings }) {
    await using smallLab = new Lab(), largeLab = new Lab();
    const both = [await network(smallLab, settings, 8, 8), await network(largeLab, settings, ONLINE, STORED)];
    for (const { home, host } of both) await ping((await home.member(host, settings)).host, home.hub.hit);
    await sleep(20_000);
    const bytesOf = async ({ host }) => {
      const [{ stats64: { rx, tx } }] = JSON.parse(await host.run("ip -json -statistics link show eth0"));
      return rx.bytes + tx.bytes;
    };
    const before = await Promise.all(both.map(bytesOf));
    await sleep(1000 * IDLE_SECONDS);
    const traffic = (await Promise.all(both.map(bytesOf))).map((bytes, i) => (bytes - before[i]) / IDLE_SECONDS);
    const memory = both.map(({ host }) => hostUsage(host).reduce((sum, { pssBytes }) => sum + pssBytes / 1e6, 0));

    const { home, crowd, count, rate } = both[1];
    const start = performance.now();
    await home.hub.cli("revoke", "member");
    const took = await crowd.waitFor(/all have a new charter/, patience.news)
      .then(() => (performance.now() - start) / 1000, () => Infinity);
    const row = (figure, unit, value, target?) => ({ figure, unit, samples: { [HIPNET]: [value] }, target });
    return [
      row("Online", "members", count, atLeast(ONLINE)),
      row("The hub lets them in at", "per s", rate),
      row("A revocation reaches all in", "s", took, atMost(10)),
      row("A member's memory (PSS), among ten", "MB", memory[0]),
      row("The same in this network", "MB", memory[1]),
      row("A member's idle traffic, among ten", "B/s", traffic[0]),
      row("The same in this network", "B/s", traffic[1]),
    ];
  },
} satisfies Scenario;
