import { serviceNames, services } from "../../shared/runtime/services.ts";
import { contract } from "../../shared/bus/contract.ts";
import type { Role, ServiceName } from "../../shared/bus/declare.ts";
import {
  bucketOf,
  discoverySubjects,
  inboxOf,
  LEASES_KEY,
  replySubjects,
  subjectOf,
} from "../../shared/bus/subjects.ts";

export interface Permissions {
  readonly publish: string[];
  readonly subscribe: string[];
}

/**
 * Whoever may create a stream can have it capture any subject. So the service with the leases, which has every key
 * already, creates all buckets, and the others may only write to their own and watch it.
 */
function jetStreamSubjects(node: string, service: ServiceName): string[] {
  const streamOf = (name: ServiceName): string => `KV_${bucketOf(node, name)}`;
  const [stream, keys] = [streamOf(service), `$KV.${bucketOf(node, service)}`];
  switch (services[service].bucket) {
    case "leases":
      return [
        ...serviceNames.filter((name) => services[name].bucket).map(streamOf)
          .flatMap((each) => [`$JS.API.STREAM.INFO.${each}`, `$JS.API.STREAM.CREATE.${each}`]),
        `$JS.API.STREAM.MSG.GET.${stream}`,
        `${keys}.${LEASES_KEY}`,
      ];
    case "table":
      return [
        `$JS.API.STREAM.INFO.${stream}`,
        `$JS.API.CONSUMER.CREATE.${stream}`,
        `$JS.API.CONSUMER.CREATE.${stream}.*.${keys}.>`,
        `$JS.API.CONSUMER.INFO.${stream}.*`,
        `$JS.API.CONSUMER.DELETE.${stream}.*`,
        `$JS.FC.${stream}.>`,
        `${keys}.*`,
      ];
    default:
      return [];
  }
}

/** What a role may publish and subscribe to. A monitor may watch every node of a shared server. */
export function permissionsOf(node: string, role: Role): Permissions {
  const scope = role === "monitor" ? "*" : node;
  const sent = contract.filter(({ from }) => from.includes(role)).map((message) => subjectOf(scope, message));
  const received = contract.filter(({ to }) => [to].flat().includes(role)).map((message) => subjectOf(scope, message));
  const inbox = `${inboxOf(node, role)}.>`;
  if (role === "cli" || role === "monitor") {
    const discovery = new Set(serviceNames.flatMap((name) => discoverySubjects(name)));
    return { publish: [...sent, ...discovery], subscribe: [...received, inbox] };
  }
  // A service makes no request but to JetStream, so only one with a bucket has an inbox.
  return {
    publish: [...sent, ...replySubjects(node), ...jetStreamSubjects(node, role)],
    subscribe: [...received, ...discoverySubjects(role), ...services[role].bucket ? [inbox] : []],
  };
}
