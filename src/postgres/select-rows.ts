import type pg from 'pg';
import type { Page } from '../bytes/page.ts';
import { NO_TEXT, Tuple } from '../change/tuple.ts';
import { sever } from './connect.ts';
import { divert } from './frames.ts';

const DATA_ROW = 'D'.charCodeAt(0);

function readRow(page: Page, start: number): Tuple {
  const starts = new Array<number>(page.view.getUint16(start));
  let at = start + 2;
  for (let column = 0; column < starts.length; column++) {
    const length = page.view.getInt32(at);
    at += 4;
    starts[column] = length < 0 ? NO_TEXT.null : at;
    if (length > 0) at += length;
  }
  return new Tuple(page, starts);
}

/**
 * The rows of a SELECT on an idle client, as many at a time as have arrived. Nothing is read while the caller works,
 * and leaving early closes the connection. Unlike COPY's, these values need no search for their ends or for escapes.
 */
export async function* selectRows(client: pg.Client, select: string): AsyncGenerator<Tuple[]> {
  const { stream } = client.connection;
  let rows: Tuple[] = [];
  let hasEnded = false;
  let wake = () => {};
  const restore = divert(client, DATA_ROW, (page, start) => {
    if (rows.push(readRow(page, start)) > 1) return;
    stream.pause();
    wake();
  });
  const query = client.query(select).finally(() => {
    hasEnded = true;
    wake();
  });
  query.catch(() => {});
  try {
    while (!hasEnded || rows.length > 0) {
      if (rows.length === 0) await new Promise<void>((resolve) => (wake = resolve));
      const arrived = rows;
      rows = [];
      if (arrived.length > 0) yield arrived;
      stream.resume();
    }
    await query;
  } finally {
    if (hasEnded) {
      restore();
      stream.resume();
    } else sever(client);
  }
}
