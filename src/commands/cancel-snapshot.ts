import { timeOf, withGaps } from '../capture/gaps/stored.ts';
import { readView } from '../capture/publications/poller.ts';
import { CANCELLED } from '../capture/snapshot/repairs.ts';
import type { LiveTable } from '../catalog/inventory.ts';
import { sameName } from '../catalog/names.ts';
import { hull, type Span } from '../catalog/time.ts';
import { displayName } from '../change/table.ts';
import { parseTableName } from '../config/patterns.ts';
import { HypertailError } from '../errors.ts';
import { walPosition } from '../postgres/writers.ts';
import type { CopyTask, StoredGap } from '../state/schema.ts';
import { randomId } from '../state/store.ts';
import { type CommandContext, findStream } from './command.ts';

/** Removes the snapshots of one table, or of all, from the stored state. The streamer ends the piece that it is sending. */
export function cancelSnapshot(context: CommandContext, named: string | undefined): Promise<string> {
  const name = named === undefined ? null : parseTableName(named);
  return context.source.connect(async (connection) => {
    const tables = [...(await readView(connection)).selected.values()].filter((one) => !name || sameName(one, name));
    if (name && tables.length === 0) {
      throw new HypertailError(`${displayName(name)} does not exist or is not selected`, {
        remedy: '`hypertail status` lists the snapshots that are under way.',
      });
    }
    const { stream } = await findStream(context.source, connection);
    const position = await walPosition(connection.database);
    const byOid = new Map(tables.map((table) => [table.root.oid, table]));
    const isSnapshot = ({ table, reason, resync, ranges }: CopyTask) =>
      byOid.has(table) && reason !== 'late' && !resync && ranges.length > 0;
    const lines = new Set<string>();
    if (stream) {
      await connection.store.updateStream((stored) => {
        const added: StoredGap[] = [];
        for (const task of stored.tasks.filter(isSnapshot)) {
          const table = byOid.get(task.table) as LiveTable;
          const gap = gapOf(task, table, position);
          if (gap) added.push(gap);
          lines.add(`Cancelled the snapshot of ${displayName(table)}.${gap ? ' What it had left is now a gap.' : ''}`);
        }
        return { tasks: stored.tasks.filter((task) => !isSnapshot(task)), gaps: withGaps(stored, added) };
      }, stream.name);
    }
    return [...lines].join('\n') || `No snapshot${name ? ` of ${displayName(name)}` : ''} is under way.`;
  });
}

/** A first snapshot has had the stream leave out the changes to the rows that it was still to send. */
function gapOf({ ranges }: CopyTask, table: LiveTable, position: bigint): StoredGap | null {
  const unsent: Span[] = ranges.filter(({ resend, interrupted, skip }) => !resend || interrupted || skip);
  if (unsent.length === 0) return null;
  const time = timeOf(table.hypertable);
  return {
    id: randomId(),
    table: table.root.oid,
    name: { schema: table.schema, name: table.name },
    tableKind: table.kind,
    kind: CANCELLED,
    span: time && unsent.reduce(hull),
    time,
    position,
    problem: 'its first snapshot was cancelled, so these rows and their changes until then were not sent',
    requested: false,
  };
}
