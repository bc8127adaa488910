// The example's file sink, which ends its process after `limit` messages, in the middle of a batch.
import example from '../../../examples/file-sink.js';

function dyingSink(context) {
  const sink = example.sinks.file(context);
  let left = Number(context.options.get('limit'));
  return {
    ...sink,
    async write(batch) {
      await sink.write(batch.slice(0, left));
      left -= batch.length;
      if (left <= 0) process.kill(process.pid, 'SIGKILL');
    },
  };
}

export default { apiVersion: 1, sinks: { dying: dyingSink } };
