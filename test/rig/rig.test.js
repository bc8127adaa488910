import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { describe, expect, onTestFinished, test } from 'vitest';
import { hasPostgres, launch, postgres, proxy, uniqueName, waitFor } from './index.js';
import { isListening } from './ports.js';

describe.each([
  ['old', 'apache', false],
  ['new', 'apache', true],
  ['full-old', 'timescale', false],
  ['full-new', 'timescale', true],
])('the %s edition', (edition, license, hasRelid) => {
  test.skipIf(!hasPostgres(edition))(
    'has its licence and catalog layout, and drops a database with a slot',
    async () => {
      const server = await postgres(edition);
      const database = await server.createDatabase();
      const { fields } = await database.query('SELECT * FROM _timescaledb_catalog.chunk');
      expect(fields.some((field) => field.name === 'relid')).toBe(hasRelid);
      expect(await database.rows('SHOW timescaledb.license')).toEqual([{ 'timescaledb.license': license }]);

      await database.query("SELECT pg_create_logical_replication_slot($1, 'pgoutput')", [uniqueName()]);
      await database.drop();
      expect((await server.query('SELECT FROM pg_database WHERE datname = $1', [database.name])).rowCount).toBe(0);
    },
  );
});

test('a failover slot survives a crash of its server and then the promotion of a standby', async () => {
  const primary = await postgres('new', { dedicated: true, password: 'p@ss word', tls: true });
  const standby = await primary.standby();
  await primary.query("SELECT pg_create_logical_replication_slot('kept', 'pgoutput', failover => true)");
  await primary.restart('immediate');
  await standby.slotSynced('kept');
  await primary.kill();
  await standby.promote();

  const { rows } = await standby.query(
    "SELECT slot_name, pg_is_in_recovery(), current_setting('ssl') AS ssl FROM pg_replication_slots",
  );
  expect(rows).toEqual([{ slot_name: 'kept', pg_is_in_recovery: false, ssl: 'on' }]);
  await standby.stop();
});

test('a server and its data go when the process that started them is killed', async () => {
  const script = `
    const { redis } = await import('${new URL('index.js', import.meta.url)}');
    console.log(JSON.stringify(await redis({ dedicated: true })));`;
  const owner = launch(process.execPath, ['--input-type=module', '--eval', script]);
  const { port, folder } = JSON.parse(await once(owner.stdout, 'data'));
  expect(await isListening(port)).toBe(true);

  owner.kill('SIGKILL');
  await waitFor(() => !existsSync(folder));
  expect(await isListening(port)).toBe(false);
});

test('a proxy holds bytes back while stalled, delivers them when restored, and drops connections when cut', async () => {
  const echo = createServer((socket) => socket.on('error', () => {}).pipe(socket));
  await once(echo.listen(0, '127.0.0.1'), 'listening');
  const link = await proxy('127.0.0.1', echo.address().port);
  onTestFinished(() => link.close().then(() => echo.close()));
  const received = [];
  const open = (port, name) => connect(port, '127.0.0.1').on('data', (data) => received.push(`${name} ${data}`));
  const [proxied, direct] = [open(link.port, 'proxied'), open(echo.address().port, 'direct')];
  const roundTrip = (socket, text) => {
    socket.write(text);
    return once(socket, 'data');
  };

  await roundTrip(proxied, 'a');
  link.stall();
  proxied.write('b');
  for (const text of 'xyz') await roundTrip(direct, text);
  link.restore();
  await once(proxied, 'data');
  expect(received).toEqual(['proxied a', 'direct x', 'direct y', 'direct z', 'proxied b']);

  direct.destroy();
  link.cut();
  await once(proxied, 'close');
});
