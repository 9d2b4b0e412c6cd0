import { join } from "node:path";
import { type Millis, seconds } from "../../shared/runtime/clock.ts";
import { type Outcome, Process, type ProcessOptions } from "./process.ts";

/**
 * Runs in new network, mount and host-name namespaces and holds them, without a name, until its standard input closes. It then
 * kills whatever still runs in them, so nothing is left behind even if its parent was killed.
 * The sockets of the machine's systemd, D-Bus and nscd are hidden, since they would act on the real network.
 */
const HOLDER = `
set -e
trap '' INT TERM HUP PIPE
for dir in /run/systemd /run/dbus /run/nscd; do [ ! -d $dir ] || mount -n -t tmpfs none $dir; done
resolv=$(readlink -m /etc/resolv.conf)
case $resolv in /run/systemd/*) mkdir -p "$(dirname "$resolv")" && touch "$resolv" ;; esac
[ ! -e "$resolv" ] || mount -n --bind "$1" "$resolv"
mount -n -t sysfs none /sys || true
echo "$3" > /proc/sys/kernel/hostname
cd /proc/sys/net
for conf in all default; do
  echo 0 > ipv4/conf/$conf/rp_filter
  echo 1 > ipv4/conf/$conf/promote_secondaries
  echo 0 > ipv6/conf/$conf/accept_dad
done
echo $2 > ipv4/ip_forward
echo $2 > ipv6/conf/all/forwarding
ip link set lo up
echo holding
set +e
read -r _
for round in 1 2 3 4 5; do
  found=
  for process in /proc/[0-9]*; do
    [ $process != /proc/$$ ] && [ $process/ns/net -ef /proc/$$/ns/net ] && kill -9 \${process#/proc/} && found=yes
  done
  [ -n "$found" ] || break
done
exit 0
`;

export interface RunOptions extends ProcessOptions {
  timeout?: Millis;
}

/** The namespaces of a throw-away machine: its own name, interfaces, routes, firewall and resolv.conf. Its programs start in `directory`. */
export class Namespaces {
  readonly name: string;
  readonly directory: string;
  /** What `spawn` has started, finished or not. */
  readonly processes: Process[] = [];
  readonly #commands = new Set<Process>();
  readonly #holder: Process;

  constructor(name: string, directory: string, forwards: boolean) {
    this.name = name;
    this.directory = directory;
    Deno.mkdirSync(directory);
    this.setResolvConf("nameserver 127.0.0.1\n");
    const shell = ["sh", "-c", HOLDER, "sh", this.path("resolv.conf"), forwards ? "1" : "0", name];
    this.#holder = new Process(`the namespace of ${name}`, ["unshare", "--net", "--mount", "--uts", ...shell]);
  }

  async ready(): Promise<this> {
    await this.#holder.waitFor(/^holding/);
    return this;
  }

  /** Names its namespaces to `ip link ... netns` and `nsenter --target`. */
  get pid(): number {
    return this.#holder.pid;
  }

  path(name: string): string {
    return join(this.directory, name);
  }

  setResolvConf(text: string): void {
    Deno.writeTextFileSync(this.path("resolv.conf"), text);
  }

  /** Starts a program in the background. A string is split at spaces; there is no shell. */
  spawn(command: string | string[], options?: ProcessOptions): Process {
    const process = this.#start(command, options);
    this.processes.push(process);
    return process;
  }

  /** Runs a program to its end, and returns its standard output. Throws if it fails. */
  run(command: string | string[], options: RunOptions = {}): Promise<string> {
    return this.#start(command, { input: "", ...options }).succeed(options.timeout);
  }

  /** Runs a program to its end, whatever its exit status. */
  try(command: string | string[], options: RunOptions = {}): Promise<Outcome> {
    return this.#start(command, { input: "", ...options }).finish(options.timeout ?? seconds(60));
  }

  /** Runs `ip` commands in one process, so within a millisecond or so of each other. */
  async ip(...commands: string[]): Promise<void> {
    await this.run("ip -batch -", { input: commands.join("\n") + "\n" });
  }

  async nft(rules: string): Promise<void> {
    await this.run("nft -f -", { input: rules + "\n" });
  }

  /** Kills its programs, and with the last of them its namespaces and devices go. */
  async destroy(): Promise<void> {
    for (const process of this.#commands) process.signal("SIGKILL");
    await this.#holder.closeInput();
    await Promise.all([this.#holder, ...this.#commands].map((process) => process.exited));
  }

  #start(command: string | string[], options?: ProcessOptions): Process {
    if (!this.#holder.running) throw new Error(`${this.name} is gone`);
    const words = typeof command === "string" ? command.trim().split(/\s+/) : command;
    const enter = [
      "nsenter",
      `--target=${this.pid}`,
      "--net",
      "--mount",
      "--uts",
      "--root",
      "env",
      "-C",
      this.directory,
    ];
    const process = new Process(`${this.name}: ${words.join(" ")}`, [...enter, ...words], options);
    this.#commands.add(process);
    process.exited.then(() => this.#commands.delete(process));
    return process;
  }
}
