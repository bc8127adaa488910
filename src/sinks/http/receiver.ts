import { validateHeaderName, validateHeaderValue } from 'node:http';
import type { Socket } from 'node:net';
import { unescape as percentDecode } from 'node:querystring';
import { Agent, buildConnector, type Dispatcher, EnvHttpProxyAgent } from 'undici';
import type { Config } from '../../config/schema.ts';
import { VERSION } from '../../version.ts';
import { fatal } from '../shared/failures.ts';
import { parseUrl } from '../shared/settings.ts';
import { tlsOptions } from '../shared/tls.ts';
import { type Answer, redirectOf } from './answers.ts';

export type HttpSettings = Config['sink']['http'];

const MAX_REDIRECTS = 5;
const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;

const basic = (user: string, password: string) => ({
  authorization: `Basic ${Buffer.from(`${user}:${password}`).toString('base64')}`,
});

function credentials({ type, basic: login, header }: HttpSettings['authentication'], url: URL) {
  if (type === 'basic') return basic(login.username, login.password);
  if (type === 'none') return url.username ? basic(percentDecode(url.username), percentDecode(url.password)) : {};
  try {
    validateHeaderName(header.name);
    validateHeaderValue(header.name, header.value.trim());
  } catch {
    throw fatal('sink.http.authentication.header is not a valid header', 'Give it a name, and a value of one line.');
  }
  return { [header.name.toLowerCase()]: header.value.trim() };
}

/** As in Go, loopback is never reached through a proxy. */
function mayUseProxy({ hostname }: URL): boolean {
  const names = ['http_proxy', 'https_proxy', 'HTTP_PROXY', 'HTTPS_PROXY'];
  return !LOOPBACK.test(hostname) && names.some((name) => process.env[name]);
}

/** The connections to the URL of one opening of the sink. The sink limits the time that they take. */
export class Receiver {
  readonly #url: URL;
  readonly #headers: Record<string, string>;
  readonly #connect: buildConnector.BuildOptions;
  readonly #dispatcher: Dispatcher;
  /** Also ends a connection that is still being made, which the dispatcher does not know of yet. */
  readonly #closed = new AbortController();

  constructor(settings: HttpSettings) {
    this.#url = parseUrl(settings.url, ['http', 'https'], 'sink.http.url');
    this.#headers = {
      'content-type': 'application/json',
      'user-agent': `hypertail/${VERSION}`,
      ...credentials(settings.authentication, this.#url),
    };
    const tls = this.#url.protocol === 'https:' ? tlsOptions(settings.tls, 'sink.http') : {};
    this.#connect = { ...tls, timeout: 0, signal: this.#closed.signal } as buildConnector.BuildOptions;
    const options = { connect: this.#connect, headersTimeout: 0, bodyTimeout: 0 };
    this.#dispatcher = mayUseProxy(this.#url)
      ? new EnvHttpProxyAgent({ ...options, requestTls: this.#connect, proxyTunnel: false })
      : new Agent(options);
  }

  /** Connects without a request, which the receiver might take for an event. */
  async probe(): Promise<void> {
    if (mayUseProxy(this.#url)) return;
    const { host, hostname, protocol, port } = this.#url;
    const target = { host, hostname: hostname.replace(/^\[|\]$/g, ''), protocol, port };
    const socket = await new Promise<Socket>((resolve, reject) => {
      buildConnector(this.#connect)(target, (error, connected) => (error ? reject(error) : resolve(connected)));
    });
    socket.destroy();
  }

  async post(body: string, headers: Record<string, string>): Promise<Answer> {
    for (let url = this.#url, redirects = 0; ; redirects++) {
      const response = await this.#dispatcher.request({
        method: 'POST',
        origin: url.origin,
        path: url.pathname + url.search,
        headers: { ...headers, ...this.#headers },
        body,
      });
      await response.body.dump();
      const header = (name: string) => String(response.headers[name] ?? '');
      const answer = { status: response.statusCode, retryAfter: header('retry-after'), location: header('location') };
      const next = redirectOf(answer, url);
      if (!next || redirects === MAX_REDIRECTS) return answer;
      url = next;
    }
  }

  async close(): Promise<void> {
    this.#closed.abort();
    await this.#dispatcher.destroy();
  }
}
