import type { Scope, Survey } from '../capture/survey.ts';
import type { Shapes } from '../catalog/shapes.ts';
import type { Table } from '../catalog/table.ts';
import type { Format } from '../format/format.ts';

/** Throws when the keys that shape events cannot work for the tables that are selected now. */
export async function validateTables(format: Format, scope: Scope, survey: Survey, shapes: Shapes): Promise<void> {
  const tables: Table[] = [];
  for (const table of survey.view.selected.values()) {
    const source = survey.directory.sourceFor(table);
    tables.push((await shapes.current(scope.database, source)).named(source, table));
  }
  format.validate(tables.filter(({ columns }) => columns.length > 0));
}
