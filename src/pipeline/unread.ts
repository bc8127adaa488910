/** Finds out whether a slot that Hypertail has not streamed holds changes that its publications would not carry. */

import { findPublications } from '../capture/publications/create.ts';
import { publishesSchemas } from '../capture/publications/membership.ts';
import { managedNames } from '../capture/publications/names.ts';
import { readView } from '../capture/publications/poller.ts';
import { formatLsn } from '../change/lsn.ts';
import { SQLSTATE, sqlState } from '../postgres/errors.ts';
import { Replication } from '../postgres/replication.ts';
import type { Slot } from '../postgres/slot.ts';
import { identifier, literal, rows } from '../postgres/sql.ts';
import { MADE_SQL } from '../state/comments.ts';
import { slotTaken } from '../state/store.ts';
import type { SourceConnection } from './connection.ts';

/** A backlog is searched this far. A longer one is taken to hold changes. */
const SEARCH_BYTES = 256 * 2 ** 20;

/** The publications that Hypertail did not make, with whether each has one of the relations `$2`. */
const othersSql = (withSchemas: boolean) => `
  SELECT pubname AS name, cardinality($2::oid[]) > 0 AND puballtables
      OR EXISTS (SELECT FROM pg_publication_rel WHERE prpubid = p.oid AND prrelid = ANY ($2))
      ${withSchemas ? 'OR EXISTS (SELECT FROM pg_publication_namespace JOIN pg_class c ON relnamespace = pnnspid WHERE pnpubid = p.oid AND c.oid = ANY ($2))' : ''}
      AS "hasUnpublished"
  FROM pg_publication p
  WHERE pubname <> ALL ($1) AND NOT ${MADE_SQL}
  ORDER BY 1`;

/**
 * What the start of the backlog gives through a publication. Peeking leaves the slot where it is. At the first change
 * to any table from before the publication existed, pgoutput fails, or from PostgreSQL 18 warns and leaves it out.
 */
async function peek(
  { client }: Replication,
  slot: Slot,
  publication: string,
): Promise<'older' | 'changes' | 'nothing'> {
  let isOlder = false;
  const onNotice = ({ code }: { code?: string | undefined }) => {
    isOlder ||= code === SQLSTATE.wrongState;
  };
  const upTo = literal(formatLsn((slot.confirmed ?? 0n) + BigInt(SEARCH_BYTES)));
  client.on('notice', onNotice);
  try {
    // Before PostgreSQL 15 an empty transaction is sent too, so only the messages of changes count.
    const { rowCount } =
      await client.query(`SELECT FROM pg_logical_slot_peek_binary_changes(${literal(slot.name)}, ${upTo},
      100000, 'proto_version', '1', 'publication_names', ${literal(identifier(publication))})
      WHERE chr(get_byte(data, 0)) IN ('I', 'U', 'D', 'T') LIMIT 1`);
    return isOlder ? 'older' : rowCount ? 'changes' : 'nothing';
  } catch (error) {
    if (sqlState(error) === SQLSTATE.undefinedObject) return 'older';
    throw sqlState(error) === SQLSTATE.objectInUse ? slotTaken() : error;
  } finally {
    client.off('notice', onNotice);
  }
}

/** Null if no unread change would be passed over. Otherwise the publications that the slot may have been read with. */
export async function unreadElsewhere(
  connection: SourceConnection,
  slot: Slot,
  timeoutMs: number,
): Promise<string[] | null> {
  const { database, server, names, attempt } = connection;
  const exists = (await findPublications(database, [names.configured])).size > 0;
  const { selected, membership } = await readView(connection);
  const unpublished = [...selected.values()]
    .map(({ hypertable, chunks, root }) => (hypertable ? chunks : [root]))
    .filter((relations) => !relations.some((relation) => membership.placeOf(relation)))
    .flatMap((relations) => relations.map(({ oid }) => oid));
  const others = await rows<{ name: string; hasUnpublished: boolean }>(database, othersSql(publishesSchemas(server)), [
    [names.configured, ...managedNames(names)],
    unpublished,
  ]);
  const likely = others.filter(({ hasUnpublished }) => hasUnpublished);
  const candidates = (likely.length > 0 ? likely : others).map(({ name }) => name);
  const isLong = (slot.lagBytes ?? 0) > SEARCH_BYTES;
  // A slot that is in use cannot be searched.
  if (slot.activePid !== null) return exists ? null : candidates;
  if (isLong && (!exists || likely.length > 0)) return candidates;

  const session = await Replication.connect(attempt, timeoutMs);
  try {
    await session.client.query('SET client_min_messages = warning');
    if ((await peek(session, slot, names.configured)) === 'older') return candidates;
    for (const { name } of likely) if ((await peek(session, slot, name)) === 'changes') return [name];
    return null;
  } finally {
    session.close();
  }
}
