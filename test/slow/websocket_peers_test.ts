import assert from "node:assert/strict";
import { killService, labTest, lacks, ping, Transfer, until } from "../e2e/lab/mod.ts";
import { onlyHttps, openUp, untilOver } from "../e2e/lab/tcp_only.ts";

/** A web site on port 443, with the guide's `location` beside it. */
async function startNginx(host) {
  const guide = Deno.readTextFileSync(new URL("../../docs/guides/websocket.md", import.meta.url));
  await host.run("openssl req -x509 -newkey ed25519 -nodes -keyout site.key -out site.crt -subj /CN=site");
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((name) => `${name}_temp_path ${name};`);
  Deno.writeTextFileSync(
    host.path("nginx.conf"),
    `daemon off; pid nginx.pid; error_log stderr notice; events {}
    http { access_log off; ${temporary.join(" ")}
      server { listen 443 ssl; ssl_certificate site.crt; ssl_certificate_key site.key;
        location / { return 200 "the site"; }
        ${/```nginx\n(.*?)```/s.exec(guide)[1]} } }`,
  );
  const nginx = host.spawn(["nginx", "-e", "stderr", "-p", host.path(""), "-c", host.path("nginx.conf")]);
  await nginx.waitFor(/start worker process/);
  return nginx;
}

labTest("a first contact goes through nginx on a shared port, and outlasts what breaks it", async (lab, step) => {
  const [office, cafe] = [await lab.nat("office"), await lab.nat("cafe")];
  await Promise.all([onlyHttps(office), onlyHttps(cafe)]);
  const alice = await lab.node(await lab.linkedHost("alice", { to: office }), { mobility: { include: ["eth*"] } });
  const bob = await lab.node("bob", { port: 4500, websocket: { listen: "127.0.0.1:8443" } });
  const { v4 } = bob.host.links[0];
  await lab.link(alice.host, cafe, { families: [] });
  alice.configure({ peers: [bob.asPeer({ addresses: [`${v4}:4500`, `wss://${v4}/hipnet`] })] });
  bob.configure({ peers: [alice.asPeer({ addresses: [] })] });
  await Promise.all([alice.start(), bob.start()]);
  let nginx, transfer;

  await step("without nginx, the error names the WebSocket and the cause", async () => {
    const { stderr } = await alice.host.try(alice.command("ping", "bob"));
    assert.match(stderr, /wss:\/\/198.*\/hipnet \(directly: the connection is refused\)/);
  });

  await step("both the site and hipnet answer, and bob sees where alice is", async () => {
    nginx = await startNginx(bob.host);
    assert.equal(await alice.host.run(`curl --silent --insecure --noproxy * https://${v4}/`), "the site");
    await alice.cli("ping", "bob", "-n", "1");
    assert.equal(await untilOver("websocket", bob, alice), office.links[0].v4);
    assert.match(await alice.cli("ping", "bob", "-n", "1"), /wss:\/\/198.*\/hipnet over a WebSocket/);
    transfer = await Transfer.start(alice.host, bob.host, bob.hit, { bytesPerSecond: 1e6 });
    await transfer.progress();
  });

  await step("nginx restarts", async () => {
    await nginx.stop();
    nginx = await startNginx(bob.host);
    await transfer.progress();
  });

  await step("the service is killed at either end", async () => {
    for (const { host } of [alice, bob]) {
      await killService(host, "websocket");
      await transfer.progress();
    }
  });

  await step("alice moves to another such network", async () => {
    await alice.host.links[0].moveTo(alice.host.links[1]);
    await until("bob to see it", async () => await untilOver("websocket", bob, alice) === cafe.links[0].v4);
    await transfer.progress();
    await transfer.finish();
  });

  await step("the idle association finds UDP at the listed port", async () => {
    await openUp(cafe);
    assert.equal(await untilOver("udp", alice, bob), `${v4}:4500`);
    await untilOver("udp", bob, alice);
  });
}, lacks("nginx"));

labTest("a relay's client without UDP calls a public peer, and a host that is no client calls it", async (lab) => {
  const [office, hotel] = [await lab.nat("office"), await lab.nat("hotel")];
  await Promise.all([onlyHttps(office), onlyHttps(hotel)]);
  const hub = await lab.node("hub", { rendezvous: { serve: true, relay: true }, websocket: { listen: "[::]:443" } });
  const alice = await lab.node(await lab.linkedHost("alice", { to: office }), {
    rendezvous: { register_with: ["hub"] },
  });
  const [bob, carol] = [await lab.node("bob"), await lab.node(await lab.linkedHost("carol", { to: hotel }))];
  const { v4 } = hub.host.links[0];
  const viaHub = [hub.asPeer({ addresses: [v4, `wss://${v4}`] })];
  hub.configure({ access: { allow: [alice.hit] } });
  alice.configure({ peers: [...viaHub, bob.asPeer(), carol.asPeer({ addresses: [] })] });
  bob.configure({ access: { allow: [alice.hit] } });
  carol.configure({ peers: [...viaHub, alice.asPeer({ addresses: [], via: ["hub"] })] });
  await Promise.all([hub, alice, bob, carol].map((node) => node.start()));
  await untilOver("websocket", alice, hub);
  await ping(alice.host, bob.hit);
  await ping(carol.host, alice.hit);
  for (const node of [alice, bob, carol]) assert.doesNotMatch(JSON.stringify((await node.status()).peers), /127\.\d/);
});
