import { runService } from "../../shared/process/run_service.ts";
import { WebSockets } from "./websockets.ts";

await runService("websocket", (context) => new WebSockets(context));
