import { curl, namedHosts, registrations, serveText, ZONE } from "../../e2e/lab/bind.ts";
import { sleep, withLab } from "../../e2e/lab/mod.ts";
import { atMost, HIPNET, interleave, type Scenario } from "../scenario.ts";

export default {
  title: "A cold connection by name, through DNS and a rendezvous server",
  run: (options) =>
    withLab(async (lab) => {
      const { hub, laptop, client } = await namedHosts(lab, options.settings);
      await Promise.all([hub.start(), serveText(laptop.host, "hello")]);
      await curl(laptop.host, "http://[::1]/");

      /** Both hosts have just started, and the client has no cache and no LSI. The time is curl's own, look-up included. */
      const cold = (family: string) => async () => {
        await Promise.all([laptop.start(), client.start()]);
        await registrations(laptop);
        await sleep(300);
        const url = `http://laptop.${ZONE}/`;
        const time = await curl(client.host, family, "--output", "/dev/null", "--write-out", "%{time_total}", url);
        await Promise.all([laptop.stop(), client.stop()]);
        Deno.removeSync(client.host.path("state/resolver/lsis"));
        return 1000 * Number(time);
      };
      const times = await interleave(options.runs(5), { "curl -6": cold("-6"), "curl -4": cold("-4") });
      return Object.entries(times).map(([figure, samples]) => (
        {
          figure: `${figure}, from the name to the whole page`,
          unit: "ms",
          samples: { [HIPNET]: samples },
          target: atMost(150),
        }
      ));
    }),
} satisfies Scenario;
