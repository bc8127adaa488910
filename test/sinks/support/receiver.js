import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { buffer } from 'node:stream/consumers';

/**
 * A web server on loopback. `answer({ method, url, headers, body })` gives `[status, headers, body]`.
 * With `files`, the rig's certificates, it speaks TLS and demands a client certificate.
 */
export async function webServer(answer, files) {
  async function handle(request, response) {
    const body = await buffer(request).catch(() => undefined);
    if (!body) return;
    const { method, url, headers } = request;
    const [status, replyHeaders, reply] = await answer({ method, url, headers, body });
    response.writeHead(status, replyHeaders).end(reply);
  }
  const pem = files && Object.fromEntries(['ca', 'cert', 'key'].map((name) => [name, readFileSync(files[name])]));
  const server = pem ? createTlsServer({ ...pem, requestCert: true }, handle) : createServer(handle);
  server.keepAliveTimeout = 120_000;
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  return {
    host: '127.0.0.1',
    port,
    url: `${pem ? 'https' : 'http'}://127.0.0.1:${port}`,
    close: () => server.close().closeAllConnections(),
  };
}

/** The events in a request of the HTTP sink, as { id, topic, value }. */
export function eventsIn({ headers, body }) {
  if (headers['hypertail-id']) {
    return [{ id: headers['hypertail-id'], topic: decodeURIComponent(headers['hypertail-topic']), value: `${body}` }];
  }
  return JSON.parse(body).map(fromEnvelope);
}

export const fromEnvelope = ({ topic, value, headers }) => ({
  id: headers['hypertail-id'],
  topic,
  value: JSON.stringify(value),
});
