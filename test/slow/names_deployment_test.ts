import assert from "node:assert/strict";
import { DEVICE_DNS_ADDRESS } from "../../shared/net/device_dns.ts";
import { curl, namedHosts, registrations, serveText, ZONE } from "../e2e/lab/bind.ts";
import { type HipNode, labTest } from "../e2e/lab/mod.ts";

const NAME = `laptop.${ZONE}`;

labTest("require_dnssec takes an identity from a validating BIND, and not from the zone's own server", async (lab) => {
  const { bind, laptop, client } = await namedHosts(lab);
  const key = (await bind.host.run(`dnssec-keygen -q -a ECDSAP256SHA256 -f KSK ${ZONE}`)).trim();
  await bind.host.run(`dnssec-signzone -q -S -z -o ${ZONE} -f signed zone`);
  Deno.renameSync(bind.host.path("signed"), bind.host.path("zone"));
  await bind.process!.stop();
  await bind.start();

  const [, publicKey] = /DNSKEY 257 3 13 (.*)/.exec(Deno.readTextFileSync(bind.host.path(`${key}.key`)))!;
  const validator = await lab.linkedHost("validator");
  Deno.writeTextFileSync(
    validator.path("named.conf"),
    `options {
      directory "${validator.directory}"; pid-file none; session-keyfile none; dnssec-validation yes;
      allow-recursion { any; }; forward only; forwarders { ${bind.host.address}; };
    };
    controls {};
    trust-anchors { "${ZONE}" static-key 257 3 13 "${publicKey}"; };`,
  );
  await validator.spawn("named -g -n 1 -c named.conf").waitFor(/ running$/m);

  client.configure({ dns: { require_dnssec: true, upstream: [validator.address] } });
  const resolution = JSON.parse(await client.cli("resolve", "--json", NAME));
  assert.partialDeepStrictEqual(resolution, { validated: true, hosts: [{ hit: laptop.hit }] });
  client.configure({ dns: { require_dnssec: true, upstream: [bind.host.address] } });
  const { code, stderr } = await client.host.try(client.command("resolve", NAME));
  assert.deepEqual([code, /not validated by DNSSEC/.test(stderr)], [1, true]);
});

async function addReplica(node: HipNode, service: string) {
  const replica = node.host.spawn(node.command("service", service));
  await replica.waitFor(new RegExp(`${service} ready`));
  return replica;
}

labTest("replicas of rvs and of the resolver stand in for each other", async (lab) => {
  const { hub, laptop, client } = await namedHosts(lab);
  await Promise.all([hub.start(), laptop.start(), client.start(), serveText(laptop.host, "hello")]);
  await registrations(laptop);
  const lsi = () => client.host.run(`dig +short @127.0.0.153 ${NAME} A`);
  const first = await lsi();
  const [, resolver] = await Promise.all([addReplica(hub, "rvs"), addReplica(client, "resolver")]);
  assert.doesNotMatch(resolver.output, /cannot listen/);
  assert.equal(await lsi(), first);

  // After a move, only the server knows where the laptop is.
  for (let connection = 0; connection < 6; connection++) {
    assert.equal(await curl(client.host, "-4", `http://${NAME}/`), "hello");
    await client.cli("close", laptop.hit);
    await laptop.host.links[0].move();
  }
  await resolver.stop("SIGKILL");
  assert.equal(await lsi(), first);
  const { drops, events, services } = await hub.status() as unknown as {
    drops: Record<string, object>;
    events: Record<string, Record<string, number>>;
    services: { name: string }[];
  };
  assert.equal(services.filter(({ name }) => name === "rvs").length, 2);
  assert.deepEqual(drops.rvs ?? {}, {});
  assert.ok(events.rvs["relayed-i1"] >= 6);
});

labTest("a resolv.conf can name the address behind hip0 under any LSI prefix, and outlives hipnet", async (lab) => {
  const { bind, hub, laptop, client } = await namedHosts(lab);
  client.configure({ lsi_prefix: "10.77.0.0/16", dns: { listen: DEVICE_DNS_ADDRESS } });
  client.host.setResolvConf(`nameserver ${DEVICE_DNS_ADDRESS}\nnameserver ${bind.host.address}\n`);
  await client.start();
  assert.match(await client.host.run(`getent hosts ${NAME}`), new RegExp(`^${laptop.hit} `));
  assert.match(await client.host.run(`dig +short +tcp ${NAME} A`), /^10\.77\./);
  await client.stop();
  assert.notEqual(
    (await client.host.try(`ip route get ${DEVICE_DNS_ADDRESS}`)).code,
    0,
    "queries would leave the host",
  );
  assert.match(await client.host.run(`getent hosts hub.${ZONE}`), new RegExp(`^${hub.host.address} `));
  client.configure({ lsi_prefix: "198.19.0.0/16" });
  await client.start();
  assert.match(await client.host.run(`dig +short @${DEVICE_DNS_ADDRESS} ${NAME} A`), /^198\.19\./);
});
