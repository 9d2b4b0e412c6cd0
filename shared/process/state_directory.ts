import type { Role, ServiceName } from "../bus/declare.ts";
import type { Settings } from "../config/settings.ts";
import { StateFile, type Validator } from "./state_file.ts";
import { withLaterSettings } from "./stored_settings.ts";

/** All that one role needs to join its node's bus. */
export interface Credential {
  readonly servers: string[];
  readonly node: string;
  readonly user: string;
  readonly password: string;
  /** In PEM: the authority that signed the servers' certificates, where it is not one of the system's. */
  readonly ca?: string;
}

/** Only hipnet writes these files, from values that it has validated. This keeps zod out of the supervisor. */
function trusted<Data>(complete: (data: Data) => Data = (data) => data): Validator<Data> {
  return {
    safeParse(data) {
      try {
        return data instanceof Object ? { success: true, data: complete(data as Data) } : { success: false };
      } catch {
        return { success: false };
      }
    },
  };
}

/** The layout of `state_dir`. */
export class StateDirectory {
  readonly path: string;

  constructor(path: string) {
    this.path = path;
  }

  /** The settings in force. */
  get settings(): StateFile<Settings> {
    return new StateFile(`${this.path}/settings.json`, 1, trusted(withLaterSettings));
  }

  /** Held by `hipnet up` while it runs. */
  get lock(): string {
    return `${this.path}/up.lock`;
  }

  get credentials(): string {
    return `${this.path}/credentials`;
  }

  get serverConfiguration(): string {
    return `${this.credentials}/nats.conf`;
  }

  credential(role: Role): StateFile<Credential> {
    return new StateFile(`${this.credentials}/${role}.json`, 1, trusted<Credential>());
  }

  /** The one directory that a service may write to. */
  of(service: ServiceName | "bus"): string {
    return `${this.path}/${service}`;
  }
}
