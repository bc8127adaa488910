import { inParallel, runBatch } from './batch.js';

/** Splits sequences into batches of about equal size, each of one level and one setting of repair. */
function batchesOf(sequences, size) {
  const modeOf = ({ level, repair }) => `${level} ${repair}`;
  return [...new Set(sequences.map(modeOf))].flatMap((mode) => {
    const alike = sequences.filter((sequence) => modeOf(sequence) === mode);
    const count = Math.ceil(alike.length / size);
    return Array.from({ length: count }, (_, batch) => alike.filter((_, index) => index % count === batch));
  });
}

/** The sequence whose schema the last complaint names, and all the others; failing that, two halves. */
function partsOf(batch, { complaints }) {
  const suspect = batch[/\bs(\d+)[._"]/.exec(complaints.at(-1))?.[1] - 1];
  return suspect ? [[suspect], batch.filter((one) => one !== suspect)] : batchesOf(batch, Math.ceil(batch.length / 2));
}

/** A backend that crashes takes every session with it, and only the server's log says which statement did it. */
function breakdown(server, sequence, error, script) {
  const crash =
    server.cluster
      .log()
      .match(/Failed process was running: .*/g)
      ?.slice(-1) ?? [];
  const details = [error.message.split('\n')[0], ...error.complaints, ...crash];
  return { sequence, outcomes: [], script, failure: 'breakdown', details, gaps: [] };
}

/**
 * Resolves to a verdict for each sequence, in their order. When a whole batch breaks down, each of its sequences has
 * the failure `breakdown`, unless `isolate` lets parts of the batch run again to find those that cause it.
 */
export async function runAll(server, sequences, options) {
  const verdicts = new Map();
  async function run(batch) {
    try {
      for (const verdict of await runBatch(server, batch, options)) verdicts.set(verdict.sequence, verdict);
    } catch (error) {
      if (!error.scripts) throw error;
      console.error(
        `A batch of ${batch.length} broke down: ${error.message.split('\n')[0]} ${error.complaints.at(-1) ?? ''}`,
      );
      const blameAll = () => {
        for (const [index, one] of batch.entries())
          verdicts.set(one, breakdown(server, one, error, error.scripts[index]));
      };
      if (batch.length === 1 || !options.isolate?.()) return blameAll();
      for (const part of partsOf(batch, error)) await run(part);
      // A breakdown that depends on timing may not come again, and must not be forgotten.
      if (!batch.some((one) => verdicts.get(one).failure === 'breakdown')) blameAll();
    }
  }
  await inParallel(batchesOf(sequences, options.batch), options.jobs, run);
  return sequences.map((sequence) => verdicts.get(sequence));
}
