/**
 * Chooses how to keep the messages of a stream in order. A message must never be stored after one that was not, or
 * its retry would arrive out of order.
 *
 * `Nats-Expected-Last-Msg-Id` prevents that, but it damages a replicated stream, where each replica checks it for itself:
 * - From NATS 2.14, every replica takes a mismatch for a write error and stops for good. See `applyStreamMsgOp` in
 *   https://github.com/nats-io/nats-server/blob/v2.15.3/server/jetstream_cluster.go
 * - A replica that restarts after the duplicate window has forgotten its last id. It refuses messages that the others
 *   have stored, and never gets them. See `rebuildDedupe` in
 *   https://github.com/nats-io/nats-server/blob/v2.10.27/server/stream.go
 *
 * `Nats-Expected-Last-Sequence` is harmless, but cannot replace it: when another publisher takes the sequence of one
 * message, the next message finds the sequence that it expects.
 */
import type { ServerInfo, StreamInfo } from 'nats';

/**
 * - `chain`: many messages at once, each naming the id of the one before it.
 * - `atomic`: many messages as an atomic batch, of which the stream stores all or none.
 * - `serial`: each message after the answer to the one before it.
 */
export type Ordering = 'chain' | 'atomic' | 'serial';

/** 2.12.0 has atomic batches, but refuses `Nats-Msg-Id` in them. */
export const ATOMIC_BATCHES_FROM = '2.12.1';

/** Servers name their version in a stream's metadata from 2.11. */
const leaderIsAtLeast = ({ config }: StreamInfo, least: string) =>
  (config.metadata?.['_nats.ver'] ?? '2.10.0').localeCompare(least, 'en', { numeric: true }) >= 0;

/** A stream with one replica has peers too while it moves to another server. */
const isReplicated = ({ config, cluster }: StreamInfo) => config.num_replicas > 1 || Boolean(cluster?.replicas?.length);

/**
 * Whether `allow_atomic` can be set without asking. A leader of 2.12 may be in the middle of an upgrade, with replicas
 * of 2.11 that do not know the setting.
 */
export const canAllowAtomic = (info: StreamInfo) => leaderIsAtLeast(info, '2.14.0');

/** `info` is null when nothing is known about the stream. `server` is the one that holds the connection. */
export function orderingFor(info: StreamInfo | null, server: Pick<ServerInfo, 'cluster' | 'jetstream'>): Ordering {
  if (!info) return server.jetstream && !server.cluster ? 'chain' : 'serial';
  if (!isReplicated(info)) return 'chain';
  const allowsAtomic = 'allow_atomic' in info.config && info.config.allow_atomic === true;
  return allowsAtomic && leaderIsAtLeast(info, ATOMIC_BATCHES_FROM) ? 'atomic' : 'serial';
}
