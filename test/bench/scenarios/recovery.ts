import { killService, Pinger, serviceProcess, Transfer, until, withLab } from "../../e2e/lab/mod.ts";
import { atMost, HIPNET, type Row, type Scenario } from "../scenario.ts";

export default {
  title: "Recovery from kill -9, under a checksummed transfer",
  run: (options) =>
    withLab(async (lab) => {
      const { alice, bob } = await lab.pair({ settings: { rendezvous: { serve: true }, ...options.settings } });
      const transfer = await Transfer.start(alice.host, bob.host, bob.hit, { bytesPerSecond: 1e6 });
      const rows: Row[] = [];
      let lost = 0;

      for (const name of ["signaling", "mobility", "resolver", "rvs", "nats-server", "forwarder"]) {
        const times = [];
        for (let run = 0; run < options.runs(3); run++) {
          const pinger = await Pinger.start(alice.host, bob.hit, 10);
          const start = performance.now();
          const pid = killService(alice.host, name);
          await until(`a new ${name}`, () => (serviceProcess(alice.host, name)?.pid ?? pid) !== pid);
          if (name === "forwarder") {
            await pinger.answered();
            times.push((await pinger.stop()).gap / 1000);
            await transfer.progress();
            continue;
          }
          await until("a rekey", () => alice.cli("rekey", "bob").then(() => true));
          await pinger.answered();
          lost += (await pinger.stop()).lost;
          await alice.host.links[0].move();
          await (await Pinger.start(alice.host, bob.hit, 10)).stop();
          times.push((performance.now() - start) / 1000);
        }
        const [figure, limit] = name === "forwarder"
          ? ["traffic flows again", 2]
          : ["a rekey and a move have worked", 3];
        rows.push({
          figure: `${name} killed: ${figure}`,
          unit: "s",
          samples: { [HIPNET]: times },
          target: atMost(limit),
        });
      }

      await transfer.finish();
      const loss = { figure: "Pings lost to all deaths but the forwarder's", unit: "", samples: { [HIPNET]: [lost] } };
      return [...rows, { ...loss, target: atMost(0) }];
    }),
} satisfies Scenario;
