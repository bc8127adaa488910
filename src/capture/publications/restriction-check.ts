import type { LiveTable } from '../../catalog/inventory.ts';
import { displayName } from '../../change/table.ts';
import { EXIT, HypertailError } from '../../errors.ts';
import { identifier, qualified } from '../../postgres/sql.ts';
import type { Membership } from './membership.ts';
import type { Restriction } from './restrictions.ts';

const isDeliberate = (restriction: Restriction | undefined) => restriction?.hasFilter || restriction?.hasColumnList;

/** Why events of this table would carry what the publication hides, with the remedy; null if they would not. */
function conflictOf(table: LiveTable, membership: Membership): [string, string] | null {
  const { root, hypertable, partitions, chunks } = table;
  const parts = hypertable
    ? [root.oid, ...chunks.map(({ oid }) => oid)]
    : (partitions ?? []).filter((oid) => oid !== root.oid);
  if (parts.some((oid) => isDeliberate(membership.restrictionOf(oid)))) {
    return [
      hypertable
        ? 'PostgreSQL does not apply that to new chunks'
        : 'it is on a partition, whose rows arrive under the root',
      'Choose another postgresql.publication.name and hide rows and columns with sink.filters and sink.rules, or exclude the table.',
    ];
  }
  const restriction = membership.restrictionOf(root.oid);
  if (!restriction || hypertable) return null;
  const [key] = restriction.hiddenKey;
  if (key !== undefined && restriction.hasColumnList)
    return [`it leaves out the key column "${key}"`, 'Add that column to the list, or exclude the table.'];
  const others = membership.listingsOf(root).filter((name) => name !== membership.configured.name);
  if (others.length === 0 || !isDeliberate(restriction)) return null;
  const drops = others.map((name) => `ALTER PUBLICATION ${identifier(name)} DROP TABLE ${qualified(root)};`);
  return [`${others.join(' and ')} has published all of it since before that`, `Run: ${drops.join(' ')}`];
}

/** Throws rather than send a row or column that the configured publication hides. */
export function requireRestrictionsHold({
  selected,
  membership,
}: {
  selected: ReadonlyMap<number, LiveTable>;
  membership: Membership;
}): void {
  for (const table of selected.values()) {
    const [reason, remedy] = conflictOf(table, membership) ?? [];
    if (!reason || !remedy) continue;
    throw new HypertailError(
      `The publication ${membership.configured.name} has a row filter or column list for ${displayName(table)}, but ${reason}`,
      { remedy, exitCode: EXIT.replication },
    );
  }
}
