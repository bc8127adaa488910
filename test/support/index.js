import { onTestFinished } from 'vitest';
import { postgres } from '../rig/index.js';
import { startHypertail } from './program.js';

export { uniqueName, waitFor } from '../rig/index.js';
export { applySetup, command, compiled, configFile } from './program.js';

function afterTest(cleanUp) {
  try {
    onTestFinished(cleanUp, 60_000);
  } catch {
    // Called from a hook such as beforeAll: the rig ends the file's processes when the file ends.
  }
}

/** Starts the compiled streamer, and kills it after the test. */
export async function hypertail(config, options) {
  const streamer = await startHypertail(config, options);
  afterTest(() => streamer.kill());
  return streamer;
}

/** A new database on an edition's shared server, which is dropped after the test. */
export async function testDatabase(edition, options) {
  const database = await (await postgres(edition)).createDatabase(options);
  afterTest(() => database.drop());
  return database;
}
