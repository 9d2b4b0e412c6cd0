import { runService } from "../../shared/process/run_service.ts";
import { Directory } from "./directory.ts";
import { FileShelf } from "./file_shelf.ts";

await runService("directory", (context, { stateDirectory }) => {
  new Directory(context, new FileShelf(stateDirectory), Date.now);
  return {};
});
