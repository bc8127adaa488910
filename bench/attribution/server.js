import { existsSync } from 'node:fs';
import { copyFile, mkdir, rm, symlink } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { postgres, run } from '../../test/rig/index.js';
import { load } from './load.js';

const SETTINGS = { shared_buffers: '2GB', work_mem: '256MB', max_wal_size: '4GB' };

/** Puts the server's data in `folder`, or has it use the data that an earlier run left there. */
async function keepDataIn(server, folder) {
  const [own, kept] = [join(server.folder, 'data'), resolve(folder, 'data')];
  await server.stop();
  await mkdir(folder, { recursive: true });
  if (existsSync(kept)) await copyFile(join(own, 'postgresql.conf'), join(kept, 'postgresql.conf'));
  else await run('cp', ['-a', own, kept]);
  await rm(own, { recursive: true });
  await symlink(kept, own);
  await server.start();
}

/** A server whose databases `source` and `store` hold `spans` spans. */
export async function loadedServer({ spans, keep }) {
  const server = await postgres('old', { dedicated: true, settings: SETTINGS });
  if (keep) await keepDataIn(server, keep);
  const [source, store] = [server.database('source'), server.database('store')];
  const mark = `${spans} spans`;
  const marks = await server.query(`SELECT FROM pg_shdescription WHERE description = $1`, [mark]);
  if (marks.rowCount === 0) {
    await server.configure({ fsync: 'off', full_page_writes: 'off' });
    for (const database of [source, store]) await database.drop();
    await server.createDatabase({ name: source.name });
    await server.createDatabase({ name: store.name, timescale: false });
    await load(source, store, spans);
    await server.query(`COMMENT ON DATABASE store IS '${mark}'`);
    await server.query('CHECKPOINT');
    await run('sync', []);
  }
  await server.configure({ fsync: 'on', full_page_writes: 'on' });
  return { server, source, store };
}
