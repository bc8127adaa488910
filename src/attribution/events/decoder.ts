import type { MessageRules } from '../../change/message.ts';
import type { QualifiedName } from '../../change/table.ts';
import { parseTableName, TableSelector } from '../../config/patterns.ts';
import { Topics } from '../../format/topics.ts';
import { type AttributionConfig, configError } from '../config.ts';
import type { Batch } from '../feeds/feed.ts';
import type { Edit, SourceTable } from '../model/edit.ts';
import { type ChangeEvent, parseEvent, UnreadableEvent } from './event.ts';
import { namesInLookups, PROMSCALE_SPANS, readLookupEvent } from './promscale.ts';
import { readResync } from './resync.ts';
import { namesInColumns, readSpanEvent, type SpanReading } from './spans.ts';

interface Source extends QualifiedName {
  role: SourceTable;
  topic: string;
}

/** Knows which topics to read, and turns their messages into edits. No message makes it throw. */
export class Decoder {
  readonly resyncTopic: string;
  readonly #sources: Source[];
  readonly #reading: SpanReading;

  /** `sinkRules` are those of the streamer's sink, which decide how the streamer spells its topics. */
  constructor(config: AttributionConfig, sinkRules: MessageRules) {
    const { attribution: settings, sink } = config;
    if (sink.encoding !== 'json') {
      throw configError(`Attribution cannot read ${sink.encoding} events`, 'Set sink.encoding = "json".');
    }
    const isPromscale = settings.preset === 'promscale';
    if (settings.spans === '' && !isPromscale) {
      throw configError('attribution.spans is not set', 'Set it to the streamed table, such as "public.spans".');
    }
    const spans = parseTableName(settings.spans || PROMSCALE_SPANS);
    const lookups = isPromscale ? (['operation', 'tag'] as const) : [];
    const topics = new Topics(config, sinkRules);
    this.resyncTopic = topics.resyncs;
    this.#sources = [
      { ...spans, role: 'span' as const },
      ...lookups.map((name) => ({ schema: spans.schema, name, role: name })),
    ].map((source) => ({ ...source, topic: topics.claim(source, topicTemplate(config, source)) }));
    const readNames = isPromscale ? namesInLookups : namesInColumns;
    this.#reading = { settings, placeholder: sink.debezium.placeholder, readNames };
  }

  get topics(): string[] {
    return [...new Set(this.#sources.map(({ topic }) => topic))];
  }

  /** Also gives the newest commit time in the batch. */
  decode({ lane, messages }: Batch): { edits: Edit[]; commitUs: number | null } {
    const edits: Edit[] = [];
    let commitUs = 0;
    for (const { id, sequence, value } of messages) {
      try {
        const event = value ? parseEvent(value, id) : null;
        commitUs = Math.max(commitUs, event?.commitUs ?? 0);
        if (event) this.#read(event, edits);
      } catch (error) {
        if (!(error instanceof UnreadableEvent)) throw error;
        const eventId = /^[\w:.-]{1,256}$/.test(id ?? '') ? id : undefined;
        edits.push({ op: 'reject', eventId: eventId ?? `${lane}@${sequence}`, reason: error.message });
      }
    }
    return { edits, commitUs: commitUs || null };
  }

  #read(event: ChangeEvent, edits: Edit[]): void {
    // A rule may have put other tables in the same topic.
    const table = this.#sources.find(({ schema, name }) => schema === event.schema && name === event.table)?.role;
    if (table === undefined) return;
    if (event.op === 'truncate') edits.push({ op: 'truncate', stamp: event.stamp, table });
    else if (event.op === 'resync') edits.push(readResync(event.resync, table, this.#reading.settings));
    else if (table === 'span') readSpanEvent(event, this.#reading, edits);
    else edits.push(...readLookupEvent(event, table, this.#reading));
  }
}

function topicTemplate({ sink }: AttributionConfig, table: QualifiedName): string | undefined {
  return Object.entries(sink.rules).find(
    ([name, rule]) => rule.topic !== '' && new TableSelector(rule.tables, `sink.rules.${name}.tables`).matches(table),
  )?.[1].topic;
}
