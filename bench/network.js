import { randomInt } from 'node:crypto';
import { readlinkSync } from 'node:fs';
import { launch, run, waitFor } from '../test/rig/index.js';

const namespaceOf = (pid) => readlinkSync(`/proc/${pid}/ns/net`);

/**
 * A network namespace that is joined to ours by a veth pair, so that a server in it is not on the same host to its
 * clients. It needs root, and goes away with the last process in it. Resolves to the server's `host`, and to
 * `wrap(file, args, user)`, which gives the command that runs a program there.
 */
export async function otherHost() {
  const holder = launch('unshare', ['--net', 'sleep', 'infinity'], { stdio: 'ignore' });
  const failed = holder.exited.then((outcome) => Promise.reject(new Error(`unshare ended with ${outcome}`)));
  // RFC 2544 sets 198.18.0.0/15 aside for benchmarks.
  const subnet = `198.18.${randomInt(256)}`;
  const [ours, theirs] = [`bench${holder.pid}`, 'server'];
  const enter = ['--target', String(holder.pid), '--net'];
  const here = (command) => run('ip', command.split(' '));
  const there = (command) => run('nsenter', [...enter, 'ip', ...command.split(' ')]);
  try {
    await Promise.race([
      failed,
      waitFor(() => holder.exitCode !== null || namespaceOf(holder.pid) !== namespaceOf('self')),
    ]);
    await here(`link add ${ours} type veth peer name ${theirs} netns ${holder.pid}`);
    await here(`address add ${subnet}.1/30 dev ${ours}`);
    await here(`link set ${ours} up`);
    await there(`address add ${subnet}.2/30 dev ${theirs}`);
    await there(`link set ${theirs} up`);
    await there('link set lo up');
  } catch (error) {
    holder.kill();
    throw error;
  }
  return {
    host: `${subnet}.2`,
    wrap: (file, args, { uid, gid }) => ['nsenter', [...enter, `--setuid=${uid}`, `--setgid=${gid}`, file, ...args]],
  };
}
