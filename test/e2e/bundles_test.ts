import assert from "node:assert/strict";
import { ROOT } from "../tools/source_tree.ts";
import { killService, labTest, serviceProcess } from "./lab/mod.ts";

labTest("a node runs bundles of its sources as they are now, or else the sources", async (lab, step) => {
  const node = await lab.node("alice");
  const { host } = node;
  const copy =
    'mkdir cache code && cp -R "$1"/{cli,services,shared,deno.json,package.json} code && ln -s "$1/node_modules" code';
  await host.run(["bash", "-c", copy, "bash", ROOT]);
  const env = { XDG_CACHE_HOME: host.path("cache") };
  const hipnet = (...args) => host.spawn([host.path("code/cli/hipnet"), ...args, "-c", node.config], { env });
  const prepend = (file, line) => {
    const path = host.path(`code/${file}`);
    Deno.writeTextFileSync(path, `${line}\n${Deno.readTextFileSync(path)}`);
  };
  const up = hipnet("up");
  await up.waitFor(/hipnet ready/, 120_000);

  await step("the packet threads load no schemas", () => {
    const [directory] = /\S+\/services\/forwarder/.exec(serviceProcess(host, "forwarder").command);
    const hasZod = (name) => Deno.readTextFileSync(`${directory}/${name}`).includes("ZodString");
    const files = Array.from(Deno.readDirSync(directory), ({ name }) => name);
    assert.deepEqual([files.some(hasZod), hasZod("packet_thread.mjs")], [true, false]);
  });

  await step("a restarted service has an edit that was made meanwhile", async () => {
    prepend("services/mobility/main.ts", 'console.error("edited: § → 𝄞");');
    killService(host, "mobility");
    await up.waitFor(/edited: § → 𝄞/, 120_000);
    assert.match(serviceProcess(host, "mobility").command, /\/cache\/.*main\.mjs/);
  });

  await step("a bundle loads the parts that only a mistake in the configuration needs", async () => {
    const replica = hipnet("service", "rvs");
    await replica.waitFor(/rvs ready/, 120_000);
    const good = Deno.readTextFileSync(node.config);
    Deno.writeTextFileSync(node.config, `\nprot = 1\n${good}`);
    replica.signal("SIGHUP");
    await replica.waitFor(/hipnet\.toml:2: prot is not a setting/);
    Deno.writeTextFileSync(node.config, good);
    await replica.stop();
  });

  await step("if the bundler fails, the log says why", async () => {
    prepend("cli/node/bundle_main.ts", 'throw new Error("no bundler here");');
    prepend("services/mobility/main.ts", 'console.error("runs", import.meta.filename);');
    killService(host, "mobility");
    await up.waitFor(/cannot bundle the code.*no bundler here/, 120_000);
    await up.waitFor(/runs .*\/code\/services\/mobility\/main\.ts/, 120_000);
  });
});
