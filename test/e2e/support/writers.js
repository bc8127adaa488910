import { seeded } from './random.js';

/** A constant spares the planner every other chunk. */
const moment = (day, ms = 0) => new Date(Date.UTC(2024, 0, 1 + day) + ms).toISOString();

const DEADLOCK = '40P01';

/** Three writers in overlapping transactions, which insert, update and delete at random until they are stopped. */
export async function keepWriting({ database, role }, { seed, keyed, keyless = [], days, devices }) {
  let stopped = false;
  let serial = 0;
  async function write(client, random) {
    while (!stopped) {
      const [n, dev] = [random.below(days), 1 + random.below(devices)];
      const row = `ts = '${moment(n)}' AND dev = ${dev}`;
      const fresh = `('${moment(n, ++serial)}', ${dev}, 0)`;
      const table = random.pick(keyed);
      const statement = random.pick([
        `INSERT INTO ${table} VALUES ${fresh}`,
        `UPDATE ${table} SET val = val + 1 WHERE ${row}`,
        `UPDATE ${table} SET dev = ${devices + serial} WHERE ${row}`,
        `DELETE FROM ${table} WHERE ${row}`,
        ...keyless.map((other) => `INSERT INTO ${other} VALUES ${fresh}`),
      ]);
      await client.query(`${statement}; SELECT pg_sleep(${random.below(20) / 1000})`).catch((error) => {
        if (error.code !== DEADLOCK) throw error;
      });
    }
  }
  const clients = await Promise.all([0, 1, 2].map(() => database.connect()));
  if (role) await Promise.all(clients.map((client) => client.query(`SET ROLE ${role}`)));
  const all = Promise.all(clients.map((client, index) => write(client, seeded(seed * 10 + index))));
  // A failure is reported by `stop`.
  all.catch(() => {});
  return {
    async stop() {
      stopped = true;
      await all;
    },
  };
}
