// Runs an uploaded Python Worker under Pyodide, with Miniflare's D1, queues and R2 behind its
// bindings. workerd cannot start Python without the network, so a small JavaScript Worker holds
// the real bindings and this process calls it. Commands and replies are JSON lines.
import http from "node:http";
import { createRequire } from "node:module";
import { createInterface } from "node:readline";

const [packages, bundle, configuration] = process.argv.slice(2);
const { bindings, consumer, doubleMessages, thinFetch } = JSON.parse(configuration);
const require = createRequire(`${packages}/`);
const { Miniflare, Response } = require("miniflare");
const { loadPyodide } = require("pyodide");

const HOLDER = `export default {
  async fetch(request, env) {
    const { binding, sql, params, message, key, content } = await request.json();
    const target = env[binding];
    try {
      if (sql) return Response.json({ result: await target.prepare(sql).bind(...params).all() });
      if (message) await target.send(message);
      else if (content) await target.put(key, content);
      else return Response.json({ result: await (await target.get(key))?.text() });
      return Response.json({});
    } catch (error) {
      return Response.json({ error: error.message });
    }
  },
  async queue(batch, env) {
    const messages = batch.messages.map(({ id, body, attempts }) => ({ id, body, attempts }));
    const body = JSON.stringify({ queue: batch.queue, messages });
    const reply = await env.PYTHON.fetch("http://python/", { method: "POST", body });
    const retry = await reply.json();
    for (const message of batch.messages) {
      if (retry.includes(message.id)) message.retry({ delaySeconds: 0 });
      else message.ack();
    }
  },
};`;

let now = 0;
let tally = {};
let undelivered = 0;

const ofType = (type, target) =>
  Object.fromEntries(
    Object.values(bindings)
      .filter((binding) => binding.type === type)
      .map((binding) => [binding.name, binding[target]]),
  );

const miniflare = new Miniflare({
  modules: true,
  script: HOLDER,
  compatibilityDate: "2026-04-01",
  cf: false,
  host: "127.0.0.1",
  d1Databases: ofType("d1", "id"),
  r2Buckets: ofType("r2_bucket", "bucket_name"),
  queueProducers: ofType("queue", "queue_name"),
  queueConsumers: consumer && {
    [consumer.queue_name]: {
      maxBatchSize: consumer.settings.batch_size,
      maxBatchTimeout: 0,
      maxRetries: consumer.settings.max_retries,
      deadLetterQueue: consumer.dead_letter_queue,
    },
    [consumer.dead_letter_queue]: { maxBatchTimeout: 0 },
  },
  serviceBindings: { PYTHON: async (request) => Response.json(await consume(await request.json())) },
});

async function call(request) {
  const options = { method: "POST", body: JSON.stringify(request) };
  const { result, error } = await (await miniflare.dispatchFetch("http://holder/", options)).json();
  if (error) throw new Error(error);
  return result;
}

// The Python SDK recognises a binding by the name of its class.
class D1PreparedStatement {
  constructor(binding, sql, params = []) {
    this.request = { binding, sql, params };
  }
  bind(...params) {
    return new D1PreparedStatement(this.request.binding, this.request.sql, params);
  }
  all() {
    tally.queries += 1;
    // Miniflare's D1 reads the machine's clock, and everything else reads the sandbox's.
    return call({ ...this.request, sql: this.request.sql.replaceAll("unixepoch()", `(${now})`) });
  }
}
class Binding {
  constructor(name) {
    this.binding = name;
  }
}
class D1Database extends Binding {
  prepare(sql) {
    return new D1PreparedStatement(this.binding, sql);
  }
}
class WorkerQueue extends Binding {
  async send(message) {
    for (let copies = doubleMessages ? 2 : 1; copies > 0; copies -= 1) {
      undelivered += 1;
      await call({ binding: this.binding, message });
    }
  }
}
class R2Bucket extends Binding {
  async put(key, content) {
    if (typeof content !== "string") throw new TypeError("This harness stores only text.");
    await call({ binding: this.binding, key, content });
  }
}

// workerd's fetch is native. Node's is JavaScript, and takes more CPU than the reporter does.
if (thinFetch) {
  const agent = new http.Agent({ keepAlive: true });
  const unpacked = async (request) => {
    const { url, method, signal } = request;
    return { url, method, signal, headers: [...request.headers], body: await request.text() };
  };
  globalThis.fetch = async (input, options) => {
    const { url, body, ...rest } = input.url ? await unpacked(input) : { url: input, ...options };
    const headers = Array.isArray(rest.headers) ? Object.fromEntries(rest.headers) : rest.headers;
    return new Promise((resolve, reject) => {
      const request = http.request(url, { ...rest, headers, agent }, (reply) => {
        let text = "";
        reply.setEncoding("utf8").on("data", (chunk) => (text += chunk));
        reply.on("end", () => resolve(new globalThis.Response(text, { status: reply.statusCode })));
      });
      request.on("error", reject).end(body || undefined);
    });
  };
}

const classes = { d1: D1Database, queue: WorkerQueue, r2_bucket: R2Bucket };
const env = Object.fromEntries(
  Object.values(bindings).map(({ name, type, text }) => [
    name,
    type in classes ? new classes[type](name) : text,
  ]),
);

const pyodide = await loadPyodide({ stdout: (line) => tally.lines.push(JSON.parse(line)) });
pyodide.registerJsModule("_pyodide_entrypoint_helper", { patchWaitUntil() {} });
pyodide.registerJsModule("_cloudflare_compat_flags", {});
pyodide.mountNodeFS("/bundle", bundle);
const Default = pyodide.runPython(`
import sys
sys.dont_write_bytecode = True
sys.path[:0] = ["/bundle", "/bundle/python_modules"]
from worker import Default
Default`);
const worker = () => Default({ waitUntil() {} }, env);

async function consume({ queue, messages }) {
  if (queue === consumer.dead_letter_queue) {
    tally.dead += messages.length;
    undelivered -= messages.length;
    return [];
  }
  const retry = [];
  const batch = messages.map((each) => ({ ...each, ack() {}, retry: () => retry.push(each.id) }));
  try {
    await worker().queue({ queue, messages: batch }, undefined, undefined);
  } catch (error) {
    tally.errors.push(error.message);
    retry.push(...messages.map((message) => message.id));
  }
  tally.messages += messages.length;
  undelivered -= messages.length - new Set(retry).size;
  return retry;
}

async function scheduled(command) {
  now = command.now;
  tally = { lines: [], errors: [], queries: 0, messages: 0, dead: 0 };
  const before = process.cpuUsage();
  await worker().scheduled({ scheduledTime: now * 1000, noRetry() {} }, undefined, undefined);
  while (undelivered > 0) await new Promise((resolve) => setTimeout(resolve, 20));
  const { user, system } = process.cpuUsage(before);
  return { ...tally, cpu_seconds: (user + system) / 1e6, heap_bytes: pyodide._module.HEAPU8.length };
}

async function request({ request: { url, ...options }, at }) {
  now = at;
  tally = { lines: [], errors: [], queries: 0, messages: 0, dead: 0 };
  const wrapped = pyodide.pyimport("workers").Request(new globalThis.Request(url, options));
  const { status } = await worker().fetch(wrapped);
  return { ...tally, status };
}

for await (const line of createInterface({ input: process.stdin })) {
  const command = JSON.parse(line);
  const handler = command.now ? scheduled : command.request ? request : call;
  const reply = await handler(command).then(
    (result) => ({ result }),
    (error) => ({ error: error.message }),
  );
  console.log(JSON.stringify(reply));
}
await miniflare.dispose();
process.exit(0);
