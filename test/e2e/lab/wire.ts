import type { Link } from "../../../cli/sandbox/link.ts";
import { Process } from "../../../cli/sandbox/process.ts";
import { until } from "../../../cli/sandbox/until.ts";

/** Limits both directions to a rate as tc spells it, such as "200mbit". */
export async function shape(link: Link, rate: string): Promise<void> {
  for (const [host, device] of link.ends()) {
    await host.run(`tc qdisc replace dev ${device} root tbf rate ${rate} burst 128kb latency 20ms`);
  }
}

/**
 * A veth passes on a batch of segments as one large packet without checksums. After this it carries what a real wire
 * would, which captures and rules on a packet's length or content need.
 */
export async function disableOffloads(link: Link): Promise<void> {
  for (const [host, device] of link.ends()) {
    await host.run(`ethtool -K ${device} tx off tso off gso off gro off tx-udp-segmentation off`);
  }
}

/** A local experimental EtherType (IEEE 802), for the frame that marks a capture's end. */
const MARKER_TYPE = "88b5";

export class Capture {
  readonly file: string;
  readonly #link: Link;
  readonly #tcpdump: Process;

  private constructor(link: Link, file: string, tcpdump: Process) {
    this.#link = link;
    this.file = file;
    this.#tcpdump = tcpdump;
  }

  /** Records what crosses the gateway's end of a link, as a pcap file. Turns the link's offloads off. */
  static async start(link: Link, filter = "ip or ip6"): Promise<Capture> {
    await disableOffloads(link);
    const file = Deno.makeTempFileSync({ dir: link.gateway.directory, suffix: ".pcap" });
    const options = `-n -Z root -U --immediate-mode -B 32768 -s 2048 -i ${link.port} -w ${file}`.split(" ");
    const tcpdump = link.gateway.spawn(["tcpdump", ...options, `(${filter}) or ether proto 0x${MARKER_TYPE}`]);
    await tcpdump.waitFor(/listening on/);
    return new Capture(link, file, tcpdump);
  }

  /** Ends the capture once all that has crossed the link is in the file, and returns the file's path. */
  async stop(): Promise<string> {
    if (!this.#tcpdump.running) return this.file;
    // tcpdump discards what it has not read when it is stopped, so a last frame shows when it has caught up.
    const marker = crypto.randomUUID();
    const frame = `"\\xff" x 6 . "\\x02" x 6 . pack("H4", "${MARKER_TYPE}") . "${marker}"`;
    const index = (await this.#link.gateway.run(`ip -o link show ${this.#link.port}`)).split(":")[0];
    const send = `socket(S, 17, 3, 0); send(S, ${frame}, 0, pack("S x2 i x12", 17, ${index})) or die $!`;
    await this.#link.gateway.run(["perl", "-e", send]);
    await until(
      "tcpdump to catch up",
      () => new TextDecoder("latin1").decode(Deno.readFileSync(this.file)).includes(marker),
    );
    await this.#tcpdump.stop("SIGINT");
    return this.file;
  }

  /** Stops, and returns these fields of each packet that matches a Wireshark display filter. */
  async fields(filter: string, ...fields: string[]): Promise<string[][]> {
    const checks = ["ip", "udp", "tcp"].flatMap((layer) => ["-o", `${layer}.check_checksum:TRUE`]);
    const columns = (fields.length > 0 ? fields : ["frame.number"]).flatMap((field) => ["-e", field]);
    const wanted = `(${filter}) and not eth.type == 0x${MARKER_TYPE}`;
    const command = ["tshark", "-n", "-r", await this.stop(), ...checks, "-Y", wanted, "-T", "fields", ...columns];
    const output = await new Process("tshark", command).succeed();
    return output.split("\n").slice(0, -1).map((line) => line.split("\t"));
  }
}
