import { hello } from "../../../shared/bus/contract/lifecycle.ts";
import type { ServiceName } from "../../../shared/bus/declare.ts";
import type { Settings } from "../../../shared/config/settings.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import type { Context, Log, LogFields, Service } from "../../../shared/runtime/context.ts";
import { Counters } from "../../../shared/runtime/counters.ts";
import type { Connection } from "./memory_bus.ts";
import type { Node } from "./node.ts";
import { ProcessClock } from "./virtual_clock.ts";

export interface LogLine {
  readonly at: number;
  readonly service: ServiceName;
  readonly level: keyof Log;
  readonly message: string;
  readonly fields: LogFields;
  /** The message and the fields, to match against. */
  readonly text: string;
}

export type StartService = (context: Context, node: Node) => Service;

/** One run of one service: what the runtime gives it, and the means to kill it. */
export class Process implements Context {
  readonly name: ServiceName;
  readonly instance: string;
  readonly bus: Connection;
  readonly clock: ProcessClock;
  readonly log: Log;
  readonly counters = new Counters();
  readonly random: (length: number) => Uint8Array;
  readonly owns: (peer: Hit) => boolean;
  readonly service: Service;
  settings: Settings;
  isReady = false;

  constructor(node: Node, name: ServiceName, instance: string, start: StartService, owns: (peer: Hit) => boolean) {
    const write = (level: keyof Log) => (message: string, fields: LogFields = {}) => {
      const text = [message, ...Object.entries(fields).map(([key, value]) => `${key}=${value}`)].join(" ");
      node.logs.push({ at: node.net.now, service: name, level, message, fields, text });
      node.net.trace(node.name, `  [${name}] ${text}`);
    };
    this.name = name;
    this.instance = instance;
    this.settings = node.settings;
    this.owns = owns;
    this.clock = new ProcessClock(node.net.clock);
    this.bus = node.bus.connect(name, this.clock, owns);
    this.log = { debug: write("debug"), info: write("info"), warn: write("warn"), error: write("error") };
    this.random = node.net.random.fork().bytes;
    this.service = start(this, node);
    this.greet();
  }

  readonly ready = (): void => {
    this.isReady = true;
  };

  greet(): void {
    this.bus.send(hello, { service: this.name, instance: this.instance });
  }

  kill(): void {
    this.clock.suspend();
    this.bus.close();
  }
}
