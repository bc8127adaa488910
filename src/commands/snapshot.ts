import { hasTime, newDebt, piecesOf } from '../capture/copying/debt.ts';
import { unreadable } from '../capture/gaps.ts';
import { editNotes } from '../capture/notes.ts';
import { type Scope, viewOf } from '../capture/survey.ts';
import type { LiveTable } from '../catalog/inventory.ts';
import { sameName } from '../catalog/names.ts';
import { ALL_TIME, EARLIEST, instantOf, LATEST, type Span } from '../catalog/time.ts';
import { displayName } from '../change/table.ts';
import { parseTableName } from '../config/patterns.ts';
import { Selection, switchesFor } from '../config/selection.ts';
import { HypertailError } from '../errors.ts';
import { forgetTemporary } from '../pipeline/claim.ts';
import { randomId, type Setting, withDatabase } from '../pipeline/setting.ts';
import { isRefusal } from '../postgres/errors.ts';
import { readSlot } from '../postgres/slot.ts';
import { one } from '../postgres/sql.ts';

export interface SnapshotRequest {
  table: string | undefined;
  from: string | undefined;
  to: string | undefined;
}

const refuse = (problem: string, remedy: string) => new HypertailError(problem, { remedy });

/** Leaves the request in the slot's notes, where the streamer finds it within a second, or at its next start. */
export function snapshot(setting: Setting, request: SnapshotRequest): Promise<string> {
  const name = parseTableName(request.table ?? '');
  const label = displayName(name);
  return withDatabase(setting, async (scope) => {
    const view = await viewOf(scope);
    const table = [...view.selected.values()].find((candidate) => sameName(candidate, name));
    if (!table)
      throw refuse(`${label} does not exist or is not selected`, '`hypertail check` lists the selected tables.');
    const [, problem, remedy] = unreadable(table, scope.server);
    if (!table.readable) throw refuse(`${label}: ${problem}`, remedy);
    if (!switchesFor(setting.config, table.kind).read)
      throw refuse(`events.read is off for ${label}`, 'Turn it on, and restart Hypertail.');
    const pieces = piecesOf(table, true, await spanOf(scope, table, request));
    const noStream = refuse(`No stream has ${label} yet`, 'Start Hypertail with this configuration first.');
    if (view.notes.slots.length === 0) throw noStream;
    if (pieces.length === 0) return `${label} has no chunk in that range, so there is nothing to send.`;

    const slot = await editNotes(scope.database, scope.names, async (notes, db) => {
      await forgetTemporary(db, notes);
      const own = notes.slots.findLast((noted) => (setting.temporary ? noted.temporary : noted.name === setting.slot));
      if (!own?.selection || !new Selection(own.selection).has(table.kind, table)) throw noStream;
      own.debts.push(newDebt(`request-${randomId()}`, table, 'request', pieces));
      return own.name;
    });
    const running = (await readSlot(scope.database, slot))?.activePid;
    return `Asked for a snapshot of ${label}. ${running ? '`hypertail status` shows its progress.' : 'It begins when Hypertail is started.'}`;
  });
}

async function spanOf({ database }: Scope, table: LiveTable, { from, to }: SnapshotRequest): Promise<Span> {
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
