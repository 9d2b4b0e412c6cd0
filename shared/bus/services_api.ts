import manifest from "../../package.json" with { type: "json" };
import type { Replica } from "./contract/lifecycle.ts";
import type { NatsConnection } from "./nats.ts";
import type { NatsBus } from "./nats_bus.ts";
import { discoverySubjects, subjectOf } from "./subjects.ts";

const NANOS_PER_MILLI = 1e6;

/**
 * Answers $SRV.PING, INFO and STATS. The library's own service class would count only messages that it dispatches
 * itself, and would put every subscription into a queue group.
 */
export function serveDiscovery(connection: NatsConnection, bus: NatsBus, node: string, replica: () => Replica): void {
  const { name, instance } = replica();
  const identity = { name, id: instance, version: manifest.version, metadata: { node, pid: String(Deno.pid) } };
  const endpoints = () =>
    bus.endpoints.map((stats) => ({
      stats,
      about: {
        name: stats.message.verb.replaceAll(".", "-"),
        subject: subjectOf(node, stats.message),
        queue_group: stats.message.kind !== "event" && stats.message.queue ? name : undefined,
      },
    }));
  const answers: Record<string, () => object> = {
    PING: () => ({}),
    INFO: () => ({ description: `hipnet ${name}`, endpoints: endpoints().map(({ about }) => about) }),
    STATS() {
      const { uptime, events, drops } = replica();
      return {
        started: new Date(Date.now() - uptime * 1000).toISOString(),
        endpoints: endpoints().map(({ about, stats: { requests, errors, millis, message } }) => ({
          ...about,
          num_requests: requests,
          num_errors: errors,
          last_error: "",
          processing_time: Math.round(millis * NANOS_PER_MILLI),
          average_processing_time: Math.round(millis * NANOS_PER_MILLI / (requests || 1)),
          data: message.verb === "replica" ? { events, drops } : undefined,
        })),
      };
    },
  };
  for (const [verb, answer] of Object.entries(answers)) {
    const type = `io.nats.micro.v1.${verb.toLowerCase()}_response`;
    for (const subject of discoverySubjects(name, instance, [verb])) {
      connection.subscribe(subject, {
        callback: (error, msg) => void (error || bus.reply(msg, JSON.stringify({ type, ...identity, ...answer() }))),
      });
    }
  }
}
