// A program of its own on the `mqtt` package: it isolates a branch fault and recloses the breaker.
//
//     selfheal run ieee33-double-fault --controller external --broker embedded:1883
//     npm ci && node minimal_node.js mqtt://127.0.0.1:1883 [CHANNEL]
//
// It shows the protocol and no more: it closes no tie, does not retry a lost command, and leaves the
// breaker open until the repair if a fault is on a bus, or on a branch without a switch at its head.

const { randomBytes } = require("node:crypto");
const { readFileSync } = require("node:fs");
const mqtt = require("mqtt");

const instance = randomBytes(4).toString("hex"); // keeps these answers apart from a second copy's

// The controller proper. There is one for each run.
class Run {
  faults = new Map(); // the switch that isolates each, or undefined
  open = new Set();
  ordered = new Set();
  answers = [];

  constructor({ grid, switches }) {
    const heads = new Map(grid.branches.map((row) => [row.name, row.from_bus]));
    const usable = switches.filter((s) => s.kind !== "fuse" && !s.normally_open);
    const atHead = usable.filter((s) => s.ends.includes(heads.get(s.branch)));
    this.headSwitch = new Map(atHead.map((s) => [s.branch, s.name]));
    this.fuses = new Set(switches.filter((s) => s.kind === "fuse").map((s) => s.name));
  }

  act({ reports }) {
    reports.forEach((report) => this.note(report));
    const isolating = new Set(this.faults.values());
    const stillClosed = [...isolating].filter((name) => !this.open.has(name));
    const [op, names] = stillClosed.length
      ? ["open", stillClosed.filter(Boolean)]
      : ["close", [...this.open].filter((name) => !isolating.has(name))];
    const fresh = names.filter((name) => !this.ordered.has(`${op} ${name}`)).sort();
    fresh.forEach((name) => this.ordered.add(`${op} ${name}`));
    return fresh.map((name) => ({ op, switch: name }));
  }

  note(report) {
    const place = JSON.stringify([report.branch, report.bus]);
    if (report.kind === "fault") {
      this.faults.set(place, this.headSwitch.get(report.branch));
    } else if (report.kind === "repaired") {
      this.faults.delete(place);
    } else if (report.kind === "switch" && !this.fuses.has(report.switch)) {
      this.ordered.delete(`${report.closed ? "close" : "open"} ${report.switch}`);
      this.open.delete(report.switch);
      // A recloser between shots closes by itself, and a collapse would only happen again.
      const ours = report.cause !== "protection" || (report.lockout && !report.collapse);
      if (ours && !report.closed) this.open.add(report.switch);
    }
  }
}

const runs = new Map();

// The answer to an observation, or nothing. A repeat gets the same answer again.
function reply(observation) {
  const { run: name, seq, done } = observation;
  if (done) return void runs.delete(name);
  if (seq === 0 && !runs.has(name)) runs.set(name, new Run(observation));
  const run = runs.get(name);
  if (!run) return; // it began before we did
  if (seq === run.answers.length) {
    const commands = run.act(observation);
    run.answers.push(JSON.stringify({ run: name, seq, controller: "minimal_node", instance, commands }));
  }
  return run.answers[seq];
}

const [broker = "mqtt://127.0.0.1:1883", channel = "default"] = process.argv.slice(2);
const topic = `selfheal/v1/${channel}`;
const setting = (name) => process.env[`SELFHEAL_MQTT_${name}`] || undefined;
const file = (name) => setting(name) && readFileSync(setting(name));

const client = mqtt.connect(broker, {
  username: setting("USERNAME") ?? (setting("PASSWORD") && "selfheal"),
  password: setting("PASSWORD"),
  ca: file("CA_FILE"),
  cert: file("CERT_FILE"),
  key: file("KEY_FILE"),
  resubscribe: false,
});
client.on("error", (error) => console.error(`${broker}: ${error.message || error.code}`));
client.on("connect", () => {
  console.error(`${broker}: connected`);
  client.stream.setNoDelay(true); // saves 40 ms a message
  client.subscribe(`${topic}/observe`, { qos: 1 });
});
client.on("message", (_, payload) => {
  const answer = reply(JSON.parse(payload));
  if (answer) client.publish(`${topic}/act`, answer, { qos: 1 });
});
