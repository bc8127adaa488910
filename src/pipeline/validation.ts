import type { Scope, Survey } from '../capture/survey.ts';
import type { Shapes } from '../catalog/shapes.ts';
import type { Table } from '../change/table.ts';
import type { Destination } from '../destination/destination.ts';

/** Throws when the keys that shape events cannot work for the tables that are selected now. */
export async function validateTables(
  destination: Destination,
  scope: Scope,
  survey: Survey,
  shapes: Shapes,
): Promise<void> {
  const tables: Table[] = [];
  for (const table of survey.view.selected.values()) {
    const source = survey.directory.sourceFor(table);
    tables.push((await shapes.current(scope.database, source)).named(source, table));
  }
  destination.validate(tables.filter(({ columns }) => columns.length > 0));
}
