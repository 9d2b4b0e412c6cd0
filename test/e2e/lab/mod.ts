/** The namespace lab: real processes on throw-away hosts. CONTRIBUTING.md shows how to use it. */
export { setTimeout as sleep } from "node:timers/promises";
export { Host } from "../../../cli/sandbox/host.ts";
export { Link, Subnet } from "../../../cli/sandbox/link.ts";
export { HIPNET, HipNode } from "../../../cli/sandbox/node.ts";
export { ping, Pinger } from "../../../cli/sandbox/ping.ts";
export { Process } from "../../../cli/sandbox/process.ts";
export { Transfer, transfer } from "../../../cli/sandbox/transfer.ts";
export { until } from "../../../cli/sandbox/until.ts";
export { Lab } from "./lab.ts";
export { LabNetwork } from "./members.ts";
export { configureNat, forgetFlows } from "./nat.ts";
export { labObstacle, labTest, withLab } from "./runner.ts";
export { cutPower, hostUsage, killService, processUsage, serviceProcess, taskStat } from "./usage.ts";
export { Capture, disableOffloads, shape } from "./wire.ts";
export { udpEcho } from "./udp_echo.ts";
export { lacks } from "./programs.ts";
