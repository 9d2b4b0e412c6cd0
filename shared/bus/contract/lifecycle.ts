import { z } from "zod";
import { event, request, type ServiceName, serviceNames } from "../declare.ts";

export const hello = event({
  doc: "A service has started or reconnected, and may have missed messages. Every service, the sender included, " +
    "answers by sending again the facts that it owns.",
  verb: "hello",
  from: serviceNames,
  to: [...serviceNames, "cli", "monitor"],
  body: z.object({ service: z.enum(serviceNames), instance: z.string().max(64) }),
});

function perService<Declared>(declare: (to: ServiceName) => Declared): Record<ServiceName, Declared> {
  return Object.fromEntries(serviceNames.map((to) => [to, declare(to)])) as Record<ServiceName, Declared>;
}

const Totals = z.record(z.string(), z.number());

export const Replica = z.object({
  name: z.enum(serviceNames),
  instance: z.string().max(64),
  pid: z.int(),
  ready: z.boolean(),
  /** In seconds. */
  uptime: z.number(),
  /** The partitions of the peers that a signaling replica holds. */
  partitions: z.array(z.int()).optional(),
  events: Totals,
  drops: Totals,
});
export type Replica = z.infer<typeof Replica>;

export const describeReplica = perService((to) =>
  request({
    doc: "This replica, and its counters since it started. Every replica answers.",
    to,
    verb: "replica",
    from: ["cli", "monitor"],
    body: z.object({}),
    reply: Replica,
  })
);

export const reloadSettings = perService((to) =>
  request({
    doc: "Reads the settings again. Every replica answers once they are in force.",
    to,
    verb: "reload",
    from: ["cli"],
    body: z.object({}),
    reply: z.object({}),
  })
);
