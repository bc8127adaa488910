import { freePort, uniqueName } from '../../rig/index.js';
import { command, compiled, startHypertail } from '../../support/program.js';

const program = () => [process.execPath, compiled('cmd/attribution.js')];

/** Runs the service to its end, which only a failure brings. */
export const runAttribution = (config, args = []) => command(config, args, { program: program() });

/** Starts the compiled service. It has all that a streamer of the rig has, and `post`, `ask` and `status`. */
export async function startAttribution(config, port, release = program()) {
  port ??= await freePort();
  const attribution = { ...config.attribution, listen: `127.0.0.1:${port}` };
  const service = await startHypertail({ ...config, attribution, stats: { port } }, { program: release });
  const authorization = attribution.token ? { authorization: `Bearer ${attribution.token}` } : {};

  async function json(pending) {
    const response = await pending;
    if (!response.ok) throw new Error(`The service answered ${response.status}: ${await response.text()}`);
    return response.json();
  }
  const post = (body, headers = authorization) =>
    fetch(`${service.url}/api/v1/attribution`, {
      method: 'POST',
      headers,
      body: typeof body === 'string' ? body : JSON.stringify(body),
    });
  const status = () => json(fetch(`${service.url}/api/v1/status`, { headers: authorization }));
  const completeUntil = (ms) =>
    service.until(async () => Date.parse((await status()).complete_until) >= ms, {
      what: 'the results to be complete',
    });
  return Object.assign(service, { post, ask: (body) => json(post(body)), status, completeUntil });
}

/** One file for streamer and service, with `public.spans` of `source` on a broker of the rig, keyed by trace. */
export function pipelineConfig({ source, store, type, broker }) {
  const delivery = {
    kafka: { kafka: { brokers: broker.brokers, topics: { create: true, partitions: 4 } } },
    nats: { nats: { address: broker.url, stream: { create: true } } },
  }[type];
  const rules = { spans: { tables: { includes: ['public.spans'] }, key: ['trace_id'] } };
  return {
    postgresql: { connection: source.url, replicationslot: { name: uniqueName('spans') } },
    timescaledb: { hypertables: { includes: ['public.spans'] } },
    topic: { prefix: uniqueName('traces') },
    sink: { type, ...delivery, format: 'debezium', schemas: false, rules },
    attribution: { spans: 'public.spans', database: store.url },
  };
}
