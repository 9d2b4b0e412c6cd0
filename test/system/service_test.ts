import assert from "node:assert/strict";
import { dirname } from "node:path";
import { LabNetwork } from "../e2e/lab/members.ts";
import { type HipNode, labTest, ping, Transfer, transfer, until } from "../e2e/lab/mod.ts";
import { Bind, ZONE } from "../e2e/lab/bind.ts";
import { executableOf, releaseObstacle, releases } from "../e2e/lab/release.ts";
import { Machine, PROJECT } from "./machine.ts";
import { nativePackage, run } from "./packages.ts";

const INSTALL = "apt-get install -y /mnt/hipnet.deb";
const NPM_PACKAGE = "/usr/local/lib/node_modules/hipnet";
const PATIENCE = 120_000;

const status = async (machine: Machine) => JSON.parse(await machine.sh("hipnet status --json"));
const services = async (machine: Machine) => (await status(machine)).services.map(({ name }) => name);
const deviceIndex = (machine: Machine) => machine.sh("cat /sys/class/net/hip0/ifindex");
const processes = async (machine: Machine) => (await machine.sh("cat /proc/[0-9]*/comm || true")).match(/deno|nats/g);

/** What a program gets for a name. */
async function lookUp(machine: Machine, name: string, family = 6): Promise<string> {
  return (await machine.try(`getent ahostsv${family} ${name}`)).stdout.split(" ")[0];
}

async function resolves(machine: Machine, name: string, { hit }: HipNode): Promise<void> {
  await until(`${name} to be ${hit}`, async () => await lookUp(machine, name) === hit, { timeout: PATIENCE });
}

function networkOf({ host }: Machine): Promise<string> {
  const script = "ip -br link; for f in -4 -6; do ip $f route show table all; ip $f rule; done; nft list ruleset";
  return host.run(["sh", "-c", script]);
}

/** Opens a connection each way between the HITs and one over IPv4, and checks them after `action`. */
async function underTransfers(machine: Machine, peer: HipNode, action: () => Promise<unknown>): Promise<void> {
  const [{ hit }, ipv4] = [await status(machine), await lookUp(machine, `${peer.name}.hip.internal`, 4)];
  const options = { bytesPerSecond: 1e5 };
  const transfers = [
    await Transfer.start(machine.host, peer.host, peer.hit, options),
    await Transfer.start(peer.host, machine.host, hit, options),
    await Transfer.start(machine.host, peer.host, ipv4, options),
  ];
  const mainProcess = () => machine.sh("systemctl show --property=MainPID hipnet");
  const before = await mainProcess();
  await action();
  assert.notEqual(await mainProcess(), before);
  assert.equal((await status(machine)).hit, hit);
  assert.equal(await lookUpAgain(), ipv4);
  for (const each of transfers) await each.progress(PATIENCE);
  for (const each of transfers) await each.finish();

  function lookUpAgain() {
    return until("the peer's name", () => lookUp(machine, `${peer.name}.hip.internal`, 4), { timeout: PATIENCE });
  }
}

labTest("a bare machine becomes a member by apt and join, and is as it was after a purge", async (lab, step) => {
  const home = await LabNetwork.create(lab);
  const nas = await home.member("nas");
  const bind = new Bind(await lab.linkedHost("dns"));
  await bind.publish(["www A 192.0.2.80"]);
  await bind.start();
  await using laptop = await Machine.boot(await lab.linkedHost("laptop"));
  await laptop.give(await nativePackage(), "hipnet.deb");
  await laptop.sh(`printf '[Resolve]\\nDNS=${bind.host.address}\\n' >>/etc/systemd/resolved.conf
    systemctl restart systemd-resolved`);
  const bare = await networkOf(laptop);

  await step("join works the moment apt returns, and names lead to members", async () => {
    const { code, stdout, stderr } = await laptop.try(`${INSTALL} && hipnet join ${await home.invite()}`);
    assert.equal(code, 0, stdout + stderr);
    assert.match(stdout, /Joined home as laptop.hip.internal/);
    assert.doesNotMatch(stdout + stderr, /^hipnet:/m);
    for (const name of ["nas.hip.internal", "nas.home.hip.internal", "nas"]) await resolves(laptop, name, nas);
    await transfer(laptop.host, nas.host, nas.hit, 5e6);
    assert.equal(await lookUp(laptop, `www.${ZONE}`, 4), "192.0.2.80");
    assert.ok(!(await services(laptop)).includes("directory"));
    assert.doesNotMatch(await laptop.sh("journalctl -u hipnet -o cat"), /"level":"(warn|error)"/);
  });

  await step("the only NATS server is hipnet's own, on loopback", async () => {
    const listening = (await laptop.sh("ss -Hltnp")).match(/.*nats-server.*/g)!;
    assert.deepEqual(listening.map((line) => /(\S+):\d+/.exec(line)![1]), ["127.0.0.1"]);
  });

  await step("an upgrade keeps the identity, the membership, the device and open connections", async () => {
    const device = await deviceIndex(laptop);
    await underTransfers(laptop, nas, () => laptop.sh(`${INSTALL} --reinstall`));
    assert.equal(await deviceIndex(laptop), device);
  });

  await step("a restart with a mistake in the file leaves no device behind", async () => {
    await laptop.sh("cp /etc/hipnet/hipnet.toml /root; echo mistake >>/etc/hipnet/hipnet.toml");
    assert.notEqual((await laptop.try("systemctl restart hipnet")).code, 0);
    assert.doesNotMatch(await networkOf(laptop), /hip0/);
    await laptop.sh("cp /root/hipnet.toml /etc/hipnet; systemctl start hipnet");
  });

  await step("down stops the unit for good, and the node returns with a reboot", async () => {
    assert.match(await laptop.sh("hipnet down 2>&1"), /stopped the node \(hipnet.service\)/);
    assert.equal((await laptop.try("systemctl is-active hipnet")).stdout, "inactive\n");
    assert.equal(await processes(laptop), null);
    await laptop.reboot();
    await resolves(laptop, "nas", nas);
    await ping(laptop.host, nas.hit);
  });

  const plain = (comment: string) => `# ${comment}\nsearch ${ZONE}\nnameserver ${bind.host.address}\n`;
  const rewrite = (text: string) => laptop.sh(`printf '${text}' >/etc/new; mv /etc/new /etc/resolv.conf`);

  await step("without systemd-resolved, names on makes names work, also after DHCP and a reboot", async () => {
    assert.match(await laptop.sh("hipnet names on 2>&1"), /uses systemd-resolved/);
    await laptop.sh("systemctl disable --now systemd-resolved");
    await rewrite(plain("first"));
    assert.equal(await lookUp(laptop, "nas"), "");
    assert.match(await laptop.sh(`hipnet join ${await home.invite()} 2>&1`), /run "sudo hipnet names on"/);
    await laptop.sh("hipnet names on");
    assert.equal(await lookUp(laptop, "nas"), nas.hit);
    await rewrite(plain("second"));
    await resolves(laptop, "nas", nas);
    await laptop.reboot();
    await rewrite(plain("third"));
    await resolves(laptop, "nas.hip.internal", nas);
  });

  await step("the host's own names work with hipnet stalled, killed or stopped", async () => {
    const works = async () => assert.equal(await lookUp(laptop, "www", 4), "192.0.2.80");
    await works();
    await laptop.sh("systemctl kill --signal=STOP hipnet");
    await works();
    await laptop.sh("systemctl stop --no-block hipnet; systemctl kill --signal=KILL hipnet");
    await until("its end", async () => await processes(laptop) === null);
    await works();
    assert.match(await laptop.sh("hipnet down 2>&1"), /removed hip0/);
    await works();
  });

  await step("names off gives the file back as it was", async () => {
    await laptop.sh("hipnet names off");
    assert.equal(await laptop.sh("cat /etc/resolv.conf"), plain("third"));
    await laptop.sh("systemctl reset-failed; systemctl start hipnet; hipnet names on");
  });

  await step("removal stops the service and leaves the network as it was", async () => {
    await laptop.sh("apt-get remove -y hipnet");
    assert.equal(await processes(laptop), null);
    assert.equal(await networkOf(laptop), bare);
    assert.equal(await laptop.sh("cat /etc/resolv.conf"), plain("third"));
  });

  await step("installed again, it is the same member; a purge leaves only its identity", async () => {
    await laptop.sh(`${INSTALL}; systemctl is-enabled hipnet; hipnet ping nas`);
    assert.match(await laptop.sh("apt-get purge -y hipnet"), /kept this host's identity/);
    assert.equal(await leftOn(laptop), "/etc/hipnet\n/var/lib/hipnet\n");
    assert.equal(await networkOf(laptop), bare);
  });
});

/** All that is named after hipnet or Deno. */
function leftOn(machine: Machine, ...except: string[]): Promise<string> {
  const skipped = ["/mnt", "/root/hipnet.toml", ...except].map((path) => `-path ${path} -prune -o`).join(" ");
  return machine.sh(`find / -xdev ${skipped} \\( -name '*hipnet*' -o -name deno \\) -print -prune | sort`);
}

/** A machine that runs the first release under its unit, as that release's guide says, with a listed peer. */
async function machineWithRelease(lab): Promise<{ machine: Machine; bob: HipNode; bare: string }> {
  const bob = await lab.node("bob");
  const machine = await Machine.boot(await lab.linkedHost("old"));
  const bare = await networkOf(machine);
  await machine.give(dirname(dirname(executableOf(releases[1]))), "release");
  await machine.give("/usr/sbin/nats-server", "nats-server");
  await machine.sh(`mkdir -p ${dirname(NPM_PACKAGE)}; cp -a /mnt/release ${NPM_PACKAGE}; cp /mnt/nats-server /usr/sbin
    ln -s ${NPM_PACKAGE}/cli/hipnet /usr/local/bin; cp ${NPM_PACKAGE}/deploy/hipnet.service /etc/systemd/system
    systemctl enable --now hipnet`);
  const isReady = async () => /hipnet ready/.test(await machine.sh("journalctl -u hipnet"));
  await until("the release to be ready", isReady, { timeout: PATIENCE, every: 500 });
  await machine.sh(`hipnet add bob ${bob.hit} ${bob.host.address}`);
  bob.configure({ peers: [{ name: "old", hit: (await status(machine)).hit, addresses: [machine.host.address] }] });
  await bob.start();
  // That release cannot register with systemd-resolved from within its unit.
  await machine.sh("rm /etc/resolv.conf; echo nameserver 127.0.0.153 >/etc/resolv.conf");
  await resolves(machine, "bob.hip.internal", bob);
  return { machine, bob, bare };
}

labTest("the Debian package takes over from the first release, and makes a hub", async (lab, step) => {
  const { machine: started, bob } = await machineWithRelease(lab);
  await using machine = started;
  await machine.give(await nativePackage(), "hipnet.deb");

  await step("the key, the peers, the LSIs and open connections stay", () =>
    underTransfers(machine, bob, async () => {
      assert.match(await machine.sh(`${INSTALL} 2>&1`), /npm uninstall --global hipnet/);
      await machine.sh(`rm -r /usr/local/bin/hipnet ${NPM_PACKAGE} /usr/sbin/nats-server`);
      assert.match(await machine.sh("systemctl show --property=FragmentPath hipnet"), /lib\/systemd\/system/);
    }));

  await step("the directory runs once the host is a hub, also after a reboot", async () => {
    assert.ok(!(await services(machine)).includes("directory"));
    await machine.sh(`hipnet network create home --address ${machine.host.address}`);
    await machine.reboot();
    assert.ok((await services(machine)).includes("directory"));
    const guest = await lab.node("guest");
    await guest.start();
    await guest.cli("join", (await machine.sh("hipnet invite")).trim());
    await resolves(machine, "guest.hip.internal", guest);
    await ping(machine.host, guest.hit);
  });
}, releaseObstacle(releases[1]));

labTest("hipnet install upgrades the npm package of the first release, and uninstall undoes it", async (lab, step) => {
  const { machine: started, bob, bare } = await machineWithRelease(lab);
  await using machine = started;
  const script =
    `cd "$2"; npm install --prefer-offline --no-audit --no-fund --ignore-scripts --global --prefix global \\
    "./$(npm pack --silent "$1")"`;
  await run("sh", "-ec", script, "sh", PROJECT, machine.host.directory);
  await machine.give(machine.host.path("global/lib/node_modules/hipnet"), "npm");

  await step(
    "the key, the peers, the LSIs and open connections stay",
    () =>
      underTransfers(
        machine,
        bob,
        () => machine.sh(`rm -r ${NPM_PACKAGE} /root/.cache; cp -a /mnt/npm ${NPM_PACKAGE}; hipnet install`),
      ),
  );

  await step(
    "it takes the place of a node in a terminal, whose files are anywhere, and joins by HIPNET_JOIN",
    async () => {
      const home = await LabNetwork.create(lab);
      const configuration = `-c '/srv/a $b %c/hipnet.toml'`;
      await machine.sh(`hipnet down; echo HIPNET_JOIN=${await home.invite()} >/etc/default/hipnet`);
      const up = machine.spawn(`exec hipnet up ${configuration}`);
      await up.waitFor(/hipnet ready/, PATIENCE);
      await machine.sh(`hipnet install ${configuration}; rm /etc/default/hipnet`);
      assert.equal((await up.exited).code, 0);
      await machine.reboot();
      await machine.sh(
        `systemctl reload hipnet; hipnet ping hub ${configuration}; test -s /usr/local/share/man/man1/hipnet.1`,
      );
    },
  );

  await step("uninstall leaves the network as it was, and of hipnet only the identities", async () => {
    await machine.sh("hipnet uninstall --purge");
    assert.equal(await processes(machine), null);
    assert.equal(await networkOf(machine), bare);
    assert.equal(
      await leftOn(machine, NPM_PACKAGE, "/usr/local/bin/hipnet", "/srv"),
      "/etc/hipnet\n/etc/systemd/system/hipnet.service.old\n/var/lib/hipnet\n",
    );
  });
}, releaseObstacle(releases[1]));
