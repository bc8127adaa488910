import type { Config } from '../../config/schema.ts';
import { EXIT, HypertailError, messageOf } from '../../errors.ts';

const MEDIA_TYPE = 'application/vnd.schemaregistry.v1+json';
const MAX_QUOTED_LENGTH = 400;
const CHECK_URL = 'Check that sink.registry.url is the base URL of a Confluent-compatible registry.';

function remedyFor(status: number): string {
  if (status === 401 || status === 403) {
    return 'Check sink.registry.username and sink.registry.password, and that user’s right to write the subject.';
  }
  if (status === 409) {
    return 'The table has changed in a way that the subject’s compatibility level forbids. Relax the level, or give the table a new topic with sink.rules.NAME.topic.';
  }
  return CHECK_URL;
}

function parseAnswer(body: string): { id?: unknown; message?: unknown } {
  try {
    return JSON.parse(body) ?? {};
  } catch {
    return {};
  }
}

/** A schema registry that speaks Confluent's REST API. */
export class Registry {
  readonly #base: string;
  readonly #headers: Record<string, string> = { 'content-type': MEDIA_TYPE, accept: `${MEDIA_TYPE}, application/json` };
  readonly #timeoutMs: number;

  constructor({ url, username, password, timeout }: Config['sink']['registry']) {
    const parsed = URL.canParse(url) ? new URL(url) : undefined;
    if (!parsed || !/^https?:$/.test(parsed.protocol) || parsed.username || parsed.password) {
      throw new HypertailError('Avro needs sink.registry.url to be an http or https URL without credentials', {
        remedy: 'Set it to the schema registry’s, and put credentials in sink.registry.username and password.',
        exitCode: EXIT.configParse,
      });
    }
    this.#base = parsed.origin + parsed.pathname.replace(/\/$/, '');
    this.#timeoutMs = timeout * 1000;
    if (username) this.#headers.authorization = `Basic ${Buffer.from(`${username}:${password}`).toString('base64')}`;
  }

  /** Resolves to the schema's id, which stays the same when the schema is there already. */
  async register(subject: string, schema: string, signal: AbortSignal): Promise<number> {
    const post = () => this.#post(`/subjects/${encodeURIComponent(subject)}/versions`, { schema }, signal);
    const first = await post();
    // Apicurio also answers 409 to the second of two instances that create a subject at once.
    const { status, body } = first.status === 409 ? await post() : first;
    const { id, message } = parseAnswer(body);
    if (status < 300 && typeof id === 'number' && id === id >>> 0) return id;
    const reason = typeof message === 'string' ? `: ${message.slice(0, MAX_QUOTED_LENGTH)}` : ', without an id';
    throw new HypertailError(`The schema registry at ${this.#base} answered ${status} for ${subject}${reason}`, {
      remedy: remedyFor(status),
      retryable: status >= 500 || status === 408 || status === 429,
    });
  }

  async #post(path: string, content: object, signal: AbortSignal): Promise<{ status: number; body: string }> {
    signal.throwIfAborted();
    const attempt = new AbortController();
    const abort = () => attempt.abort(new Error(`no answer in ${this.#timeoutMs / 1000} s`));
    const timer = setTimeout(abort, this.#timeoutMs);
    signal.addEventListener('abort', abort);
    try {
      const response = await fetch(this.#base + path, {
        method: 'POST',
        headers: this.#headers,
        body: JSON.stringify(content),
        redirect: 'manual',
        signal: attempt.signal,
      });
      return { status: response.status, body: await response.text() };
    } catch (error) {
      signal.throwIfAborted();
      const cause = (error as Error).cause ?? error;
      throw new HypertailError(`Cannot reach the schema registry at ${this.#base}: ${messageOf(cause)}`, {
        remedy: `${CHECK_URL} For a private CA, set NODE_EXTRA_CA_CERTS.`,
        retryable: true,
        cause,
      });
    } finally {
      clearTimeout(timer);
      signal.removeEventListener('abort', abort);
    }
  }
}
