import { describeGap, gapsOf, levelOf, setupWarnings } from '../capture/gaps.ts';
import { batchSupportOf } from '../capture/publishing/plan.ts';
import { checkPublications } from '../capture/publishing/publications.ts';
import { type Scope, Survey, type View } from '../capture/survey.ts';
import { Shapes } from '../catalog/shapes.ts';
import { displayName } from '../change/table.ts';
import { createDestination } from '../destination/index.ts';
import { explain, HypertailError } from '../errors.ts';
import { checkSlot, standingOf } from '../pipeline/claim.ts';
import { requireReplicationRight, requireServer } from '../pipeline/requirements.ts';
import { type Connected, requireSelection, type Setting, withDatabase } from '../pipeline/setting.ts';
import { validateTables } from '../pipeline/validation.ts';
import { postgresFailure } from '../postgres/errors.ts';
import { Replication } from '../postgres/replication.ts';
import { one } from '../postgres/sql.ts';

export interface Verdict {
  text: string;
  /** That of the first check that failed. */
  exitCode: number;
}

const SLOTS_FREE = `
  SELECT current_setting('max_replication_slots')::int - (SELECT count(*) FROM pg_replication_slots)::int AS free`;

/** Reports whether `run` would work and what it would miss. It changes nothing. */
export async function check(setting: Setting): Promise<Verdict> {
  requireSelection(setting);
  const destination = await createDestination(setting.config, { ...setting, readOnly: true });
  const lines: string[] = [];
  let exitCode = 0;
  const step = async (subject: string, work: () => string | Promise<string>) => {
    try {
      lines.push(`ok      ${subject}: ${await work()}`);
    } catch (error) {
      const failure = postgresFailure(error, 'PostgreSQL says');
      lines.push(`FAILED  ${subject}: ${explain(failure)}`);
      exitCode ||= failure.exitCode;
    }
  };

  const tables = await withDatabase(setting, async (scope) => {
    const { database, server, names } = scope;
    await step('server', () => {
      requireServer(scope);
      return `PostgreSQL ${Math.floor(server.version / 10_000)}, ${server.timescale ? `TimescaleDB ${server.timescale}` : 'no TimescaleDB'}`;
    });
    if (exitCode !== 0) return '';
    await step('publications', async () => {
      const existing = await checkPublications(database, server, names, setting.config.postgresql.publication.create);
      const own = `${names.main} ${existing.has(names.main) ? 'exists' : 'will be created'}`;
      return names.main === names.configured ? own : `${names.configured} is yours and is left as it is; ${own}`;
    });
    await step('slot', () => checkReplication(setting, scope));
    const survey = new Survey(scope);
    const view = await survey.refresh();
    for (const warning of setupWarnings(view.membership)) lines.push(`warning setup: ${warning}`);
    await step('format', async () => {
      await validateTables(destination, scope, survey, new Shapes(database, server));
      return setting.config.sink.format;
    });
    return reportTables(scope, view);
  });
  await step('sink', async () => {
    await destination.open(new AbortController().signal).finally(() => destination.close());
    return setting.config.sink.type;
  });
  return { text: [lines.join('\n'), tables].filter(Boolean).join('\n\n'), exitCode };
}

async function checkReplication(setting: Setting, scope: Connected): Promise<string> {
  requireReplicationRight(scope);
  const replication = await Replication.connect(scope.attempt, setting.config.postgresql.timeout * 1000);
  const lineage = await replication.identify().finally(() => replication.close());
  const standing = await standingOf(setting, scope);
  const loss = checkSlot(setting, scope, standing, { ...lineage, streamedFrom: null });
  if (!standing.slot && (await one<{ free: number }>(scope.database, SLOTS_FREE)).free < 1) {
    throw new HypertailError('The server has no free replication slot', {
      remedy: 'Drop an unused one, or raise max_replication_slots and restart.',
    });
  }
  if (loss) return `${loss}, and postgresql.replicationslot.onloss says to go on`;
  if (setting.temporary) return 'temporary, so changes made while Hypertail is stopped are not captured';
  return `${setting.slot} ${standing.slot ? (standing.slot.activePid ? 'is in use' : 'exists') : 'will be created'}`;
}

/** Each selected table with its level, and under it what would be missed. */
export function reportTables({ server, selection }: Scope, view: View): string {
  const gaps = gapsOf(view, server, batchSupportOf(server));
  const tables = [...view.selected.values()];
  const lines = tables.flatMap((table) => [
    `${displayName(table)} (${table.kind}): ${levelOf(table, view.membership, server)}`,
    ...gaps.filter((gap) => gap.table === displayName(table)).map((gap) => `  - ${describeGap({ ...gap, table: '' })}`),
  ]);
  const found = new Set(tables.map(displayName));
  const absent = [...selection.hypertables.exactNames, ...selection.tables.exactNames]
    .map(displayName)
    .filter((name) => !found.has(name));
  const hint =
    'matches nothing yet. Hypertables and aggregates go in timescaledb.hypertables, and other tables in postgresql.tables.';
  return [...lines, ...absent.map((name) => `${name} ${hint}`)].join('\n') || 'No table matches the patterns yet.';
}
