import { z } from "zod";
import type { Role, ServiceName } from "../bus/declare.ts";
import type { Settings } from "../config/settings.ts";
import { StateFile } from "./state_file.ts";

/** All that one role needs to join its node's bus. */
export const Credential = z.object({
  servers: z.array(z.string()).min(1),
  node: z.string(),
  user: z.string(),
  password: z.string(),
  /** In PEM: the authority that signed the servers' certificates, where it is not one of the system's. */
  ca: z.string().optional(),
});
export type Credential = z.infer<typeof Credential>;

/** The layout of `state_dir`. */
export class StateDirectory {
  readonly path: string;

  constructor(path: string) {
    this.path = path;
  }

  /** The settings in force. They were validated before they were stored. */
  get settings(): StateFile<Settings> {
    return new StateFile(`${this.path}/settings.json`, 1, z.custom<Settings>((value) => value instanceof Object));
  }

  /** Held by `hipnet up` while it runs. */
  get lock(): string {
    return `${this.path}/up.lock`;
  }

  get bus(): string {
    return `${this.path}/bus`;
  }

  get serverConfiguration(): string {
    return `${this.bus}/nats.conf`;
  }

  credential(role: Role): StateFile<Credential> {
    return new StateFile(`${this.bus}/${role}.json`, 1, Credential);
  }

  /** The one directory that a service may write to. */
  of(service: ServiceName | "nats"): string {
    return `${this.path}/${service}`;
  }
}
