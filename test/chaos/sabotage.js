import { appendFileSync } from 'node:fs';
import { compiled } from '../support/program.js';

/**
 * Breaks this run's compiled copy of the checkpoint: it no longer hears of messages on their way to the sink, so it
 * lets a position be confirmed as soon as that has been read.
 */
export async function breakCheckpoint() {
  const path = compiled('src/destination/checkpoint.js');
  const { Checkpoint } = await import(path);
  if (!Checkpoint?.prototype.taken) throw new Error(`${path} has no Checkpoint.taken to break.`);
  appendFileSync(path, '\nCheckpoint.prototype.taken = () => {};\n');
}
