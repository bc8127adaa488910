import { unreadable } from '../capture/gaps/limits.ts';
import { readView } from '../capture/publications/poller.ts';
import { hasTime, newTask, rangesOf } from '../capture/snapshot/ranges.ts';
import type { LiveTable } from '../catalog/inventory.ts';
import { sameName } from '../catalog/names.ts';
import { ALL_TIME, EARLIEST, instantOf, LATEST, type Span } from '../catalog/time.ts';
import { displayName } from '../change/table.ts';
import { parseTableName } from '../config/patterns.ts';
import { Selection, switchesFor } from '../config/selection.ts';
import { HypertailError } from '../errors.ts';
import type { SourceConnection } from '../pipeline/connection.ts';
import { isRefusal } from '../postgres/errors.ts';
import { one } from '../postgres/sql.ts';
import { randomId } from '../state/store.ts';
import { type CommandContext, findStream } from './command.ts';

export interface SnapshotRequest {
  table: string | undefined;
  from: string | undefined;
  to: string | undefined;
}

const refuse = (problem: string, remedy: string) => new HypertailError(problem, { remedy });

/** Leaves the request in the stored state, where the streamer finds it within a second, or at its next start. */
export function snapshot(context: CommandContext, request: SnapshotRequest): Promise<string> {
  const name = parseTableName(request.table ?? '');
  const label = displayName(name);
  return context.source.connect(async (connection) => {
    const view = await readView(connection);
    const table = [...view.selected.values()].find((candidate) => sameName(candidate, name));
    if (!table)
      throw refuse(`${label} does not exist or is not selected`, '`hypertail check` lists the selected tables.');
    const [, problem, remedy] = unreadable(table, connection.server);
    if (!table.readable) throw refuse(`${label}: ${problem}`, remedy);
    if (!switchesFor(context.config, table.kind).read)
      throw refuse(`events.read is off for ${label}`, 'Turn it on, and restart Hypertail.');
    const ranges = rangesOf(table, true, await spanOf(connection, table, request));
    const noStream = refuse(`No stream has ${label} yet`, 'Start Hypertail with this configuration first.');
    if (view.state.slots.length === 0) throw noStream;
    if (ranges.length === 0) return `${label} has no chunk in that range, so there is nothing to send.`;

    const { stream, slot } = await findStream(context.source, connection);
    if (!stream?.selection || !new Selection(stream.selection).has(table.kind, table)) throw noStream;
    const task = newTask(`request-${randomId()}`, table, 'request', ranges);
    await connection.store.addTasks(async () => new Map([[stream.name, [task]]]));
    const running = slot?.activePid;
    return `Asked for a snapshot of ${label}. ${running ? '`hypertail status` shows its progress.' : 'It begins when Hypertail is started.'}`;
  });
}

async function spanOf({ database }: SourceConnection, table: LiveTable, { from, to }: SnapshotRequest): Promise<Span> {
  if (from === undefined && to === undefined) return ALL_TIME;
  if (!hasTime(table)) {
    throw refuse(`${displayName(table)} has no time column that --from and --to could apply to`, 'Leave them out.');
  }
  const type = table.hypertable?.timeType?.startsWith('int') ? 'int8' : 'timestamptz';
  const read = async (flag: string, text: string | undefined, unbounded: bigint) => {
    if (text === undefined) return unbounded;
    try {
      return instantOf((await one<{ text: string }>(database, `SELECT $1::${type}::text AS text`, [text])).text);
    } catch (error) {
      if (!isRefusal(error)) throw error;
      const example =
        type === 'int8' ? 'an integer, as the table’s time column is' : 'a time such as 2026-01-31T12:00:00Z';
      throw refuse(`--${flag} ${JSON.stringify(text)} is not valid`, `Write ${example}.`);
    }
  };
  const span = { start: await read('from', from, EARLIEST), end: await read('to', to, LATEST) };
  if (span.start >= span.end)
    throw refuse('--from is not before --to', 'The range includes --from and ends before --to.');
  return span;
}
