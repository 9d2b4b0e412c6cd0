import { Option } from "commander";

export const DEFAULT_CONFIGURATION = "/etc/hipnet/hipnet.toml";

export interface NodeOptions {
  readonly config: string;
}

/** `-c FILE`, for every command that concerns a node. */
export function configOption(): Option {
  return new Option("-c, --config <file>", "the node's configuration").default(DEFAULT_CONFIGURATION);
}
