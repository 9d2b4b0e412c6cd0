import { sandboxObstacle } from "../../../cli/sandbox/obstacle.ts";
import { Lab } from "./lab.ts";

/** Why no lab can be made here, if so. */
export const labObstacle = sandboxObstacle()?.lack;

/** Runs `body` in a new lab, prints the lab's logs if it throws, and always cleans up. */
export async function withLab<T>(body: (lab: Lab) => Promise<T>): Promise<T> {
  await using lab = new Lab();
  try {
    return await body(lab);
  } catch (error) {
    console.error(lab.logs());
    throw error;
  }
}

export type Step = (name: string, body: () => unknown) => Promise<void>;

/**
 * A test with a lab of its own. Its steps share the lab, so the first that fails ends the test. It is skipped, with the
 * reason in its name, where no lab can be made or `skip` gives another reason.
 */
export function labTest(name: string, body: (lab: Lab, step: Step) => Promise<void>, skip?: string | false): void {
  const reason = labObstacle ?? skip;
  Deno.test({
    name: reason ? `${name} (skipped: ${reason})` : name,
    ignore: Boolean(reason),
    sanitizeOps: false,
    sanitizeResources: false,
    fn: (t) =>
      withLab((lab) =>
        body(lab, async (name, body) => {
          if (!await t.step(name, async () => void await body())) throw new Error(`the step "${name}" failed`);
        })
      ),
  });
}
