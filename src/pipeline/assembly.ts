/** Puts the parts of one connection's stream together. */
import { Copier } from '../capture/copying/copier.ts';
import { Gate } from '../capture/copying/gate.ts';
import { Ledger } from '../capture/copying/ledger.ts';
import { type Observation, readMemories } from '../capture/notes.ts';
import { Publisher } from '../capture/publishing/publisher.ts';
import { Capture } from '../capture/stream/capture.ts';
import { Observations } from '../capture/stream/observations.ts';
import { Survey } from '../capture/survey.ts';
import { recall } from '../catalog/memory.ts';
import { Shapes } from '../catalog/shapes.ts';
import type { ChangeOutput } from '../change/output.ts';
import { fence } from '../postgres/writers.ts';
import type { Acquired } from './acquire.ts';
import { Records } from './records.ts';
import type { Connected, Setting } from './setting.ts';
import { Watch } from './watch.ts';

export interface Wiring {
  output: ChangeOutput;
  warned: Set<string>;
  onNewRelation(): void;
  /** More may be confirmed. */
  onProgress(): void;
}

export type Parts = Awaited<ReturnType<typeof assemble>>;

export async function assemble(setting: Setting, scope: Connected, acquired: Acquired, wiring: Wiring) {
  const { config, slot } = setting;
  const { database, server, names } = scope;
  const { output, warned, onNewRelation } = wiring;
  const log = setting.log.named('SystemCatalog');
  const survey = new Survey(scope, slot);
  const memory = (await readMemories(database, names)).find((stored) => stored.slot === slot);
  if (memory && acquired.own.origin !== 'lost') recall(survey.directory, memory.sources);
  const observations = new Observations(acquired.own.origin === 'lost' ? [] : (memory?.observations ?? []));
  const publisher = new Publisher(scope, survey, slot, log);
  const shapes = new Shapes(database, server);
  const ledger = new Ledger(config, slot);
  const gate = new Gate(ledger);
  gate.reached(acquired.from);

  const { history: lineage, from: position, own } = acquired;
  const records = new Records({ setting, scope, survey, ledger, observations, lineage, runId: own.runId, position });
  const capture = new Capture({ scope, config, survey, shapes, gate, publisher, observations, output, onNewRelation });
  const copier = new Copier({
    ...{ scope, survey, publisher, shapes, ledger, gate, output },
    attempt: scope.attempt,
    batchSize: config.postgresql.snapshot.batchsize,
    log: setting.log.named('Snapshotter'),
    store: () => records.saveCopying(),
    onSliceDone: wiring.onProgress,
  });

  const { events } = config.timescaledb;
  const isWanted = (op: Observation['op']) => events[op === 'chunk_dropped' ? 'retention' : op];
  survey.onChange((view, differences, at) => {
    ledger.sync(view);
    if (ledger.open.length > 0) copier.timer.wake();
    const beyond = (capture.transaction?.commitLsn ?? gate.position) + 1n;
    // A failure here is the connection's, which the next statement reports.
    if (observations.add(view, differences, at > beyond ? at : beyond, isWanted)) void fence(database).catch(() => {});
  });
  const watch = new Watch({ scope, survey, publisher, ledger, slot, log, warned });
  return { survey, observations, publisher, shapes, ledger, gate, records, capture, copier, watch };
}
