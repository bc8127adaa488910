import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { java, launch, mavenClasspath, run, SMALL_JVM, scratchFolder } from '../../rig/index.js';
import { eachLine } from '../../support/program.js';

export const DEBEZIUM_VERSION = '3.7.1.Final';

/** The embedded engine brings Kafka Connect's JsonConverter along. */
const LIBRARIES = [
  `io.debezium:debezium-embedded:${DEBEZIUM_VERSION}`,
  `io.debezium:debezium-connector-postgres:${DEBEZIUM_VERSION}`,
  'org.apache.avro:avro:1.12.1',
];

/** The first call on a machine downloads them, which is too slow for a test's own time limit. */
export const javaLibraries = () => mavenClasspath(LIBRARIES);

async function invocation(program, input) {
  const file = join(scratchFolder('java'), 'input.json');
  writeFileSync(file, JSON.stringify(input));
  const source = fileURLToPath(new URL(`${program}.java`, import.meta.url));
  return [await java(), [...SMALL_JVM, '-Duser.timezone=UTC', '-cp', await javaLibraries(), source, file]];
}

/** Runs one of the Java programs in this folder on an input, and resolves to the JSON that it prints. */
export const askJava = async (program, input) => JSON.parse(await run(...(await invocation(program, input))));

/** Starts one of them. `lines` grows by each line of JSON that it prints. */
export async function startJava(program, input) {
  const child = launch(...(await invocation(program, input)), { stdio: ['ignore', 'pipe', 'pipe'] });
  const started = { lines: [], stderr: '', running: true, stop: () => child.kill('SIGKILL') && child.exited };
  eachLine(child.stdout, (line) => started.lines.push(JSON.parse(line)));
  eachLine(child.stderr, (line) => {
    started.stderr += `${line}\n`;
  });
  child.exited.then(() => {
    started.running = false;
  });
  return started;
}
