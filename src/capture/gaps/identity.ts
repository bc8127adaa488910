/** Says why a table has no usable replica identity, and how this server lets it get one. */

import { identityFrom, mayAddKey, maySetIdentity, setupMaySetFull } from '../../catalog/identity.ts';
import type { LiveTable } from '../../catalog/inventory.ts';
import type { Server } from '../../catalog/server.ts';
import { qualified } from '../../postgres/sql.ts';

function causeOf({ primaryKey, hasIdentityIndex, hasVirtualColumn, generatedColumns, root }: LiveTable): string {
  if (root.replicaIdentity === 'f' && hasVirtualColumn)
    return 'its replica identity FULL has a virtual column, which cannot be published';
  if (hasIdentityIndex && generatedColumns.length > 0)
    return 'its identity index has a generated column, which is not streamed before PostgreSQL 18';
  if (primaryKey === 'generated')
    return 'its primary key has a generated column, which is not streamed before PostgreSQL 18';
  if (primaryKey === 'deferrable')
    return 'its primary key is deferrable, which PostgreSQL does not take as a replica identity';
  return 'it has no usable replica identity';
}

function remedyOf(table: LiveTable, server: Server): string {
  const { primaryKey, partitions, root } = table;
  const alter = (identity: string) => `ALTER TABLE ${qualified(root)} REPLICA IDENTITY ${identity};`;
  if (primaryKey === 'usable')
    return `Use its primary key${partitions ? ', also on each partition' : ''}: ${alter('DEFAULT')}`;
  const key = {
    none: 'give it a primary key',
    deferrable: 'replace its primary key with one that is not deferrable',
    generated: 'replace its primary key with one of ordinary columns',
  }[primaryKey];
  const mayBeFull = !partitions && !table.hasVirtualColumn;
  const ways = [
    ...(mayAddKey(table, server) ? [key + (root.replicaIdentity === 'd' ? '' : ' and REPLICA IDENTITY DEFAULT')] : []),
    ...(setupMaySetFull(table, server) ? ['run `hypertail setup --apply --replica-identity full`'] : []),
    ...(maySetIdentity(table, server)
      ? []
      : [`update TimescaleDB to 2.${identityFrom(table)}, which allows REPLICA IDENTITY FULL`]),
  ];
  const last = mayBeFull && maySetIdentity(table, server) ? [`run: ${alter('FULL')}`] : [];
  const text = [...ways, ...last].join(', or ') || 'drop its virtual columns';
  return text.charAt(0).toUpperCase() + text.slice(1) + (last.length > 0 ? '' : '.');
}

export function missingIdentity(table: LiveTable, server: Server): [problem: string, remedy: string] {
  const refresh = table.kind === 'aggregate' ? ', and a refresh replaces rows by deleting them' : '';
  return [`${causeOf(table)}, so only inserts and truncates are captured${refresh}`, remedyOf(table, server)];
}
