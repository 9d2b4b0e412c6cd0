import { iperf } from "../iperf.ts";
import { type End, openTunnel, type Tunnel } from "../overlays.ts";
import { atLeast, HIPNET, interleave, mapValues, median, pick, type Scenario, times, WIREGUARD } from "../scenario.ts";

const LAN = "192.168.7.0/24";
const SERVER = "192.168.7.2";
const MANY_ROUTES = 10_000;

/** Makes Bob the masquerading gateway to a server that only he can reach. */
async function throughBob({ lab, alice, bob }: Tunnel, otherRoutes = 0): Promise<{ alice: End; bob: End }> {
  const server = await lab.host("server");
  await bob.host.ip(
    `link add lan type veth peer name eth0 netns ${server.pid}`,
    "address add 192.168.7.1/24 dev lan",
    "link set lan up",
  );
  await server.ip(`address add ${SERVER}/24 dev eth0`, "link set eth0 up");
  if (alice.node && bob.node) {
    const routes = [LAN, ...Array.from({ length: otherRoutes }, (_, i) => `10.${i >> 7}.${2 * (i & 127)}.0/24`)];
    alice.node.configure({ peers: [bob.node.asPeer({ routes })] });
    bob.node.configure({ routing: { offer: [LAN] } });
    await Promise.all([alice.node.cli("reload"), bob.node.cli("reload")]);
  } else {
    const peer = (await alice.host.run("wg show wg0 peers")).trim();
    await alice.host.run(`wg set wg0 peer ${peer} allowed-ips ${bob.address}/32,${LAN}`);
    await alice.host.ip(`route add ${LAN} dev wg0`);
    await bob.host.run("sysctl -qw net.ipv4.ip_forward=1");
    await bob.host.nft(
      'table ip nat { chain out { type nat hook postrouting priority 100; oifname "lan" masquerade; }; }',
    );
  }
  return { alice, bob: { host: server, address: SERVER } };
}

export default {
  title: "One TCP stream to a server behind a gateway",
  async run(options) {
    await using stack = new AsyncDisposableStack();
    const open = async (overlay: string, otherRoutes?: number) =>
      throughBob(stack.use(await openTunnel(overlay, options)), otherRoutes);
    const ways = {
      [HIPNET]: await open(HIPNET),
      ...options.rivals.includes(WIREGUARD) && { [WIREGUARD]: await open(WIREGUARD) },
    };
    const crowded = await open(HIPNET, MANY_ROUTES - 1);
    const speeds = async (contenders: typeof ways, flags?: string) =>
      pick(
        await interleave(options.runs(5), mapValues(contenders, (way) => () => iperf(way, options.seconds, flags))),
        (load) => load.gigabits,
      );
    const { many, ...uploads } = await speeds({ many: crowded, ...ways });
    const target = times("≥", 1.5, WIREGUARD);
    return [
      { figure: "Upload", unit: "Gbit/s", samples: uploads, target },
      { figure: "Download", unit: "Gbit/s", samples: await speeds(ways, "--reverse"), target },
      {
        figure: "Upload with 10,000 routes, as a share of that with one",
        unit: "%",
        samples: { [HIPNET]: many.map((speed) => 100 * speed / median(uploads[HIPNET])) },
        target: atLeast(95),
      },
    ];
  },
} satisfies Scenario;
