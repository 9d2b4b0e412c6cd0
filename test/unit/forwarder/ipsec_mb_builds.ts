import { type IpsecMb, openIpsecMb } from "../../../services/forwarder/linux/crypto/ipsec_mb.ts";
import { processorFlags } from "../../../services/forwarder/linux/crypto/processor.ts";
import { ipsecMbDirectory } from "../../e2e/lab/processor.ts";

/** Each build of ipsec-mb that is at hand, by a description. */
export const ipsecMbBuilds = new Map<string, IpsecMb>();

for (const [version, withheld] of [[1, ""], [2, "vaes"], [2, ""]] as const) {
  const directory = ipsecMbDirectory(version);
  const library = directory && openIpsecMb(
    processorFlags()!.filter((flag) => flag !== withheld),
    (file, symbols) => Deno.dlopen(`${directory}/${file}`, symbols),
  );
  if (library) ipsecMbBuilds.set(`ipsec-mb ${version}${withheld && ` without ${withheld}`}`, library);
}
