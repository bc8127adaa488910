import { Page } from '../../src/bytes/page.ts';
import { Gate } from '../../src/capture/copying/gate.ts';
import { Ledger } from '../../src/capture/copying/ledger.ts';
import { publicationNames } from '../../src/capture/publishing/names.ts';
import { Publisher } from '../../src/capture/publishing/publisher.ts';
import { Capture } from '../../src/capture/stream/capture.ts';
import { Observations } from '../../src/capture/stream/observations.ts';
import { Survey } from '../../src/capture/survey.ts';
import { describeServer } from '../../src/catalog/server.ts';
import { Shapes } from '../../src/catalog/shapes.ts';
import { parseLsn } from '../../src/change/lsn.ts';
import { configSchema } from '../../src/config/schema.ts';
import { Selection } from '../../src/config/selection.ts';
import { newJsonWriter } from '../../src/format/format.ts';
import { createFormat } from '../../src/format/index.ts';
import { silentLogger as log } from '../../src/logger.ts';
import { decode } from '../../src/postgres/pgoutput.ts';
import { summary } from '../e2e/support/replay.js';

export const SETTINGS = {
  timescaledb: {
    hypertables: { includes: ['public.*'] },
    events: { compression: true, decompression: true, retention: true },
  },
  sink: { format: 'debezium', schemas: false, tombstone: false },
};

const config = configSchema.parse(SETTINGS);

/** The message lies among other bytes, as it does in what a socket has read. */
export const decodeBytes = (bytes, lsn = 0n) =>
  decode(new Page(Buffer.concat([Buffer.alloc(3), bytes, Buffer.alloc(64)])), 3, 3 + bytes.length, lsn);

export async function scopeOn(database) {
  const names = publicationNames(config.postgresql.publication.name);
  return { database, server: await describeServer(database), names, selection: Selection.of(config) };
}

/** Resolves to a function that takes messages as `[lsn, base64]`, and resolves to the summaries of their events. */
export async function player(query) {
  const database = { query, transaction: (_, work) => work(database) };
  database.once = database;
  const scope = await scopeOn(database);
  const survey = new Survey(scope);
  await survey.refresh();
  const format = await createFormat(config, { database: 'db', log });
  const json = newJsonWriter();
  let messages = [];
  const capture = new Capture({
    ...{ config, scope, survey, observations: new Observations([]), onNewRelation() {} },
    shapes: new Shapes(database, scope.server),
    gate: new Gate(new Ledger(config, 'slot')),
    publisher: new Publisher(scope, survey, 'slot', log),
    output: { emit: (change) => void format.encode(change, { messages, json }), reached() {} },
  });
  return async (wire) => {
    messages = [];
    for (const [lsn, bytes] of wire) await capture.handle(decodeBytes(Buffer.from(bytes, 'base64'), parseLsn(lsn)));
    return messages.map(({ value }) => summary({ value: JSON.parse(value.toString()) }));
  };
}

/** Answers are found by their parameters and order, so that rewording a statement does not outdate a recording. */
export const answerKey = (values) => JSON.stringify(values ?? []);
