import { type Host, type Process, until } from "../e2e/lab/mod.ts";
import { PROJECT } from "./base_images.ts";

/** The lab's own /sys hides the cgroups, and the machine's /run and /etc are no place for this engine's files. */
const DAEMON = `
set -e
umount /sys
mount -t tmpfs none /run
[ ! -d /etc/docker ] || mount -t tmpfs none /etc/docker
mount --make-rshared /
echo {} > daemon.json
exec dockerd --config-file "$PWD/daemon.json" --host "unix://$PWD/docker.sock" --data-root "$PWD/docker" \\
  --iptables=false --ip6tables=false --ip-forward=false --bridge=none 2>dockerd.log
`;

/** A Docker engine of its own on a throw-away host. */
export class Engine implements AsyncDisposable {
  readonly host: Host;
  readonly env: Record<string, string>;
  readonly #daemon: Process;

  private constructor(host: Host) {
    this.host = host;
    this.env = {
      DOCKER_HOST: `unix://${host.path("docker.sock")}`,
      DOCKER_CONFIG: host.path("client"),
      DOCKER_BUILDKIT: "0",
      HIPNET_BASE_IMAGE: "test-base",
      HIPNET_NODE_IMAGE: "test-node",
    };
    this.#daemon = host.spawn(["unshare", "--mount", "sh", "-c", DAEMON]);
  }

  static async start(host: Host): Promise<Engine> {
    const engine = new Engine(host);
    await until(`the engine on ${host.name}`, () => engine.docker("info"), { timeout: 60_000, every: 500 }).catch(
      () => {
        throw new Error(
          `dockerd did not start:\n${engine.#daemon.output}${Deno.readTextFileSync(host.path("dockerd.log"))}`,
        );
      },
    );
    return engine;
  }

  get #options() {
    return { env: this.env, timeout: 600_000 };
  }

  docker(...args: string[]): Promise<string> {
    return this.host.run(["docker", ...args], this.#options);
  }

  compose(...args: string[]): Promise<string> {
    return this.host.run(["docker-compose", "--project-directory", PROJECT, ...args], this.#options);
  }

  cli(...args: string[]): Promise<string> {
    return this.compose("run", "--rm", "-T", "cli", ...args);
  }

  async status() {
    return JSON.parse(await this.cli("status", "--json"));
  }

  async containers(service = "") {
    const ids = (await this.compose("ps", "-q", ...service ? [service] : [])).trim().split("\n");
    return JSON.parse(await this.docker("inspect", ...ids));
  }

  async [Symbol.asyncDispose]() {
    // The lab prints what a background program wrote to standard error if the test fails.
    this.#daemon.stderr += await this.compose("logs", "--tail", "8").catch(() => "");
    await this.compose("down", "--timeout", "5").catch(() => {});
    await this.#daemon.stop();
  }
}
