import { Resolver } from "../../../services/resolver/resolver.ts";
import type { Context, Service } from "../../../shared/runtime/context.ts";

/** The real resolver on a simulated host. */
export function startResolver(context: Context): Service {
  return new Resolver(context) as Service;
}
