import { z } from "zod";
import { event, serviceNames } from "../declare.ts";

export const hello = event({
  doc: "A service has started or reconnected, and may have missed messages. Every service, the sender included, " +
    "answers by sending again the facts that it owns.",
  verb: "hello",
  from: serviceNames,
  to: [...serviceNames, "cli", "monitor"],
  body: z.object({ service: z.enum(serviceNames), instance: z.string().max(64) }),
});
