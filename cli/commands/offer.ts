import type { Command } from "commander";
import { loadSettings } from "../../shared/config/load.ts";
import { Offer } from "../../shared/config/sections/routing.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { print } from "../console/output.ts";
import { editConfiguration } from "../node/edit_configuration.ts";
import { appendElements, removeElement, setInTable } from "../node/toml_edit.ts";

interface OfferOptions extends NodeOptions {
  readonly withdraw?: true;
  readonly masquerade?: boolean;
}

function canonical(text: string): string {
  const { data, error } = Offer.safeParse(text);
  if (error) throw new UserError(error.issues[0].message, 2);
  return data;
}

function withdrawn(text: string, offered: readonly string[], subnets: readonly string[]): string {
  const unknown = subnets.find((subnet) => !offered.includes(subnet));
  if (unknown) throw new UserError(`this host does not offer ${unknown}; "hipnet offer" lists what it does`, 2);
  const paths = offered.flatMap((subnet, i) => subnets.includes(subnet) ? [["routing", "offer", i]] : []);
  // From the back, so that the indices of the rest stay true.
  return paths.reduceRight(removeElement, text);
}

export function define(command: Command): void {
  command.argument("[subnet...]", 'such as 192.168.1.0/24, or "internet". Without any, prints the offers')
    .option("--withdraw", "stop offering them")
    .option("--masquerade", "forward to subnets with this host's address (the default)")
    .option("--no-masquerade", "forward to subnets with the senders' own addresses")
    .addOption(configOption())
    .action(async (written: string[], { config, withdraw, masquerade }: OfferOptions) => {
      const subnets = [...new Set(written.map(canonical))];
      if (withdraw && subnets.length === 0) throw new UserError("name the subnets to withdraw", 2);
      if (subnets.length === 0 && masquerade === undefined) return loadSettings(config).routing.offer.forEach(print);
      await editConfiguration(config, (text, { routing: { offer } }) => {
        if (masquerade !== undefined) text = setInTable(text, "routing", "masquerade", masquerade);
        if (withdraw) return withdrawn(text, offer, subnets);
        return appendElements(text, "routing", "offer", subnets.filter((subnet) => !offer.includes(subnet)));
      });
    });
}
