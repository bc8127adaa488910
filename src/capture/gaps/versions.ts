/** Says which promise a version of PostgreSQL or TimescaleDB cannot keep, whatever the tables are like. */

import { type Server, timescaleFrom, writesMarkers } from '../../catalog/server.ts';

/** For each major version, the first release in which an open transaction cannot hide a change to a publication. */
const SEES_NEW_MEMBERS_FROM: Record<number, number | undefined> = { 13: 21, 14: 18, 15: 13, 16: 9, 17: 5 };

function postgresWarnings({ version }: Server): string[] {
  const [major, minor] = [Math.floor(version / 10_000), version % 10_000];
  const fixed = SEES_NEW_MEMBERS_FROM[major];
  if (fixed === undefined || minor >= fixed) return [];
  return [
    `On PostgreSQL ${major}.${minor}, Hypertail cannot promise that nothing is lost: a transaction that is open while a ` +
      `table or chunk is published can hide later changes from the stream, without a gap. Update to ${major}.${fixed} or later.`,
  ];
}

const UPDATE_FROM_2_28 =
  'Before you update TimescaleDB from 2.28, stop all writes and policies and let Hypertail catch up. The update makes ' +
  'unread changes to chunks undecodable, and one unread INSERT into a new or compressed chunk then loses the slot.';

const unmarkedPolicy = ({ timescale }: Server) =>
  `On TimescaleDB ${timescale} without \`hypertail setup\`, Hypertail cannot promise that moving rows gives no events: if a ` +
  'chunk is compressed, recompressed by its policy and dropped before Hypertail has read that, its late rows arrive as deletes. ' +
  'Update TimescaleDB to 2.18 or later, or run `hypertail setup --apply` as a superuser.';

/** Without markers altogether, each table with compression has a limit that says so. */
export const versionWarnings = (server: Server, catalogStreamed: boolean): string[] => [
  ...postgresWarnings(server),
  ...(server.fullEdition && writesMarkers(server) && !timescaleFrom(server, 18) && !catalogStreamed
    ? [unmarkedPolicy(server)]
    : []),
  ...(timescaleFrom(server, 28) && !timescaleFrom(server, 29) ? [UPDATE_FROM_2_28] : []),
];
