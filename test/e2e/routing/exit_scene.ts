import { Bind, ZONE } from "../lab/bind.ts";
import { Capture, type Host, type Lab } from "../lab/mod.ts";
import { answers, serveCallers } from "./scene.ts";

/**
 * A client with a strict reverse-path filter, on a LAN whose DNS server says that www is 192.0.2.1. It lists the exit by
 * a domain name. The exit's DNS server, on `web`, says 192.0.2.2. Both nodes run, and nothing is offered yet.
 */
export async function exitScene(lab: Lab, prepare?: (client: Host, dnsServer: Host) => Promise<void>) {
  const lan = await lab.lan(await lab.internet());
  const [router, clientHost] = [
    await lab.linkedHost("router", { to: lan }),
    await lab.linkedHost("client", { to: lan }),
  ];
  const web = await lab.linkedHost("web");
  const [client, exit] = [await lab.node(clientHost), await lab.node("exit")];
  const [localDns, exitDns] = [new Bind(router), new Bind(web)];
  await localDns.publish(["www A 192.0.2.1", `exit A ${exit.host.address}`]);
  await exitDns.publish(["www A 192.0.2.2"]);
  client.host.setResolvConf(`nameserver ${router.address}\n`);
  exit.host.setResolvConf(`nameserver ${web.address}\n`);
  client.configure({ peers: [exit.asPeer({ addresses: [`exit.${ZONE}`] })] });
  exit.configure({ peers: [client.asPeer({ addresses: [] })] });
  await client.host.run("sysctl net.ipv4.conf.all.rp_filter=1");
  await Promise.all([localDns.start(), exitDns.start(), ...[router, web, client.host].map(serveCallers)]);
  await prepare?.(client.host, router);
  await Promise.all([client.start(), exit.start()]);
  const lookUp = async (name: string, ...options: string[]) =>
    (await client.host.run(["dig", "+short", "+tries=1", "+time=10", ...options, `${name}.${ZONE}`])).trim();
  return { client, exit, web, router, localDns, exitDns, lookUp };
}

/** Tries every way out of the client, and returns what of that has crossed its link in the clear. */
export async function leaksOf(
  { client: { host }, web, router }: Awaited<ReturnType<typeof exitScene>>,
): Promise<string[]> {
  const [[link], [{ v4, v6 }]] = [host.links, web.links];
  const capture = await Capture.start(link);
  await Promise.all([
    ...[[v4!, link.v4!], [v6!, link.v6!]].flatMap(([target, own]) => [
      answers(host, target),
      answers(host, target, "-I", own),
      answers(host, target, "-I", link.device),
      host.try(`dig +tcp +tries=1 +time=1 @${target} secret.${ZONE}`),
    ]),
    ...["", `@${router.links[0].v6}`, "@127.0.0.153"].map((server) =>
      host.try(`dig +tries=1 +time=1 ${server} secret.${ZONE}`)
    ),
  ]);
  const filter = `ip.dst == ${v4} or ipv6.dst == ${v6} or dns.qry.name contains "secret"`;
  return (await capture.fields(filter, "_ws.col.Destination", "_ws.col.Info")).map((fields) => fields.join(" "));
}
