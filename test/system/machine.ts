import { existsSync } from "node:fs";
import { dirname } from "node:path";
import { type Host, Process, until } from "../e2e/lab/mod.ts";

export const PROJECT = dirname(dirname(import.meta.dirname!));

/** The Debian release of the machines. */
export const SUITE = Deno.env.get("HIPNET_SUITE") ?? "bookworm";

/** What any Debian server has, and neither Node.js nor a NATS server. */
const PACKAGES = "systemd,systemd-sysv,systemd-resolved,dbus,iproute2";

/** The root file system that all machines start from. It is made once. */
export async function baseSystem(): Promise<string> {
  const base = `${PROJECT}/.cache/system/${SUITE}`;
  if (existsSync(base)) return base;
  const script = `
    mkdir -p "\${1%/*}"; work=$(mktemp -d "$1.XXXXXX"); trap 'rm -rf --one-file-system "$work"' EXIT; chmod 755 "$work"
    mirror=$(apt-get update --print-uris | sed -nE "s#^'(.*/debian)/dists/[a-z]+/InRelease.*#\\1#p" | sed -n 1p)
    unshare --mount --pid --fork debootstrap --variant=minbase --include=${PACKAGES} ${SUITE} "$work" "$mirror"
    rm -rf "$work"/var/cache/apt/archives/*.deb "$work"/var/lib/apt/lists/*_*; : >"$work/etc/apt/sources.list"
    mv -T "$work" "$1"`;
  await new Process("debootstrap", ["bash", "-euo", "pipefail", "-c", script, "bash", base], { input: "" })
    .succeed(1_800_000);
  return base;
}

/** Takes the base system and a control group. Its children get new namespaces; the network's is the host's. */
const POWER_ON = `
set -e
mkdir -p "$2"; echo $$ >"$2/cgroup.procs"
exec unshare --mount --pid --ipc --uts --cgroup --kill-child sh -ec "$3" sh "$1"`;

/** Runs as process 1. Of the kernel's settings it leaves only those of its own network namespace writable. */
const BOOT = `
mkdir -p disk work root shared
mount -t overlay -o "lowerdir=$1,upperdir=disk,workdir=work" none root
mount --bind -o ro shared root/mnt
cd root
hostname >etc/hostname
mount -t proc none proc
mount --bind proc/sys/net proc/sys/net
mount --rbind proc/sys proc/sys
mount -o remount,bind,ro proc/sys
mount -t sysfs -o ro none sys
mount -t cgroup2 none sys/fs/cgroup
mount -t tmpfs -o mode=755 none run
mount -t tmpfs -o mode=755 none dev
mkdir dev/net dev/pts dev/shm
for node in "null 1 3" "zero 1 5" "full 1 7" "random 1 8" "urandom 1 9" "tty 5 0" "console 1 3" "net/tun 10 200"; do
  set -- $node; mknod -m 666 dev/$1 c $2 $3
done
mount -t devpts -o newinstance,ptmxmode=666 none dev/pts
ln -s pts/ptmx dev/ptmx
pivot_root . media; umount -l /media
exec setpriv --bounding-set=-sys_module,-sys_time,-sys_rawio,-syslog,-audit_control,-audit_read,-audit_write \\
  env -i container=hipnet-test /sbin/init`;

const PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

function controlGroups(): string {
  const [, mountPoint] = /^\S+ (\S+) cgroup2 /m.exec(Deno.readTextFileSync("/proc/self/mounts")) ?? [];
  if (!mountPoint) throw new Error("systemd needs the cgroup2 file system, which is not mounted here");
  return mountPoint + /^0::(.*)/m.exec(Deno.readTextFileSync("/proc/self/cgroup"))![1];
}

/** A Debian system under its own systemd. It has the network of a host of the lab, and so no way to the real one. */
export class Machine implements AsyncDisposable {
  readonly host: Host;
  readonly #base: string;
  /** The lab's hosts have a /sys of their own, without the control groups. */
  readonly #group = `${controlGroups()}/hipnet-test-${crypto.randomUUID()}`;
  #power!: Process;
  #init = "";

  private constructor(host: Host, base: string) {
    this.host = host;
    this.#base = base;
  }

  static async boot(host: Host): Promise<Machine> {
    const machine = new Machine(host, await baseSystem());
    await machine.#powerOn();
    return machine;
  }

  /** Runs a shell script as root, and returns its standard output. Throws if it fails. */
  sh(script: string): Promise<string> {
    return this.host.run(this.#enter(script), { timeout: 300_000 });
  }

  try(script: string) {
    return this.host.try(this.#enter(script), { timeout: 300_000 });
  }

  spawn(script: string): Process {
    return this.host.spawn(this.#enter(script));
  }

  /** Copies a file or a tree into the machine's /mnt. */
  async give(path: string, name: string): Promise<void> {
    await this.host.run(["cp", "-aT", path, `shared/${name}`]);
  }

  async reboot(): Promise<void> {
    await this.try("systemctl reboot");
    await until("the machine to shut down", () => !this.#power.running, { timeout: 120_000 });
    await this.#powerOn();
  }

  async #powerOn(): Promise<void> {
    const enter = ["nsenter", `--target=${this.host.pid}`, "--net", "--uts", "env", "-C", this.host.directory];
    // A group that has had children takes no process, so each boot has a new one.
    const group = `${this.#group}/${crypto.randomUUID()}`;
    this.#power = new Process(`${this.host.name}'s init`, [
      ...enter,
      "sh",
      "-c",
      POWER_ON,
      "sh",
      this.#base,
      group,
      BOOT,
    ]);
    this.host.processes.push(this.#power);
    const { pid } = this.#power;
    this.#init = await until("systemd to start", () => {
      const child = Deno.readTextFileSync(`/proc/${pid}/task/${pid}/children`).trim();
      return child && Deno.readTextFileSync(`/proc/${child}/comm`) === "systemd\n" && child;
    });
    const booted = async () => /running|degraded/.test((await this.try("systemctl is-system-running --wait")).stdout);
    await until("the boot to end", booted, { timeout: 180_000, every: 200 });
  }

  #enter(script: string): string[] {
    const environment = ["env", "-i", `PATH=${PATH}`, "HOME=/root", "DEBIAN_FRONTEND=noninteractive"];
    return ["nsenter", `--target=${this.#init}`, "--all", "--root", "--wd", ...environment, "sh", "-ec", script];
  }

  async [Symbol.asyncDispose]() {
    // The lab prints what a background program wrote to standard error if the test fails.
    this.#power.stderr += await this.sh("journalctl -u 'hipnet*' -n 40 -o cat").catch(() => "");
    await this.#power.stop("SIGKILL");
    const remove = () => new Process("find", ["find", this.#group, "-type", "d", "-delete"], { input: "" }).succeed();
    await until("the machine's control groups to be empty", () => remove().then(() => true));
  }
}
