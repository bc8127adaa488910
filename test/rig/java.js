import { readdir, writeFile } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import { cached } from './cache.js';
import { onPath } from './debian.js';
import { run } from './processes.js';

/** Flags for a JVM that should start quickly and stay small rather than run fast. */
export const SMALL_JVM = ['-XX:+UseSerialGC', '-XX:TieredStopAtLevel=1', '-XX:-UsePerfData', '-Xshare:auto'];

function required(program, what) {
  const path = onPath(program);
  if (!path) throw new Error(`No "${program}" is on the PATH. Kafka and Debezium need ${what}: see docs/testing.md.`);
  return path;
}

/** The path of a `java` of version 17 or later that can also run a source file. */
export async function java() {
  return required('java', 'a JDK of version 17 or later');
}

async function maven(args, cwd) {
  await run(required('mvn', 'Maven'), ['--batch-mode', '--quiet', ...args], { cwd });
}

function pom(coordinates) {
  const element = ([group, artifact, version]) =>
    `<groupId>${group}</groupId><artifactId>${artifact}</artifactId><version>${version}</version>`;
  const dependencies = coordinates.map((text) => `<dependency>${element(text.split(':'))}</dependency>`);
  return `<project><modelVersion>4.0.0</modelVersion>${element(['rig', 'rig', '1'])}
    <dependencies>${dependencies.join('\n')}</dependencies></project>`;
}

/** The class path of one or several `group:artifact:version`, with their dependencies, fetched by Maven. */
export async function mavenClasspath(coordinates) {
  const all = [coordinates].flat();
  const folder = await cached(all[0].split(':')[1], all, async (draft, final) => {
    console.error(`Installing ${all.join(', ')} from Maven into ${final}`);
    await writeFile(join(draft, 'pom.xml'), pom(all));
    const goal = 'org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies';
    await maven([goal, '-DincludeScope=runtime', '-Dmdep.prependGroupId', `-DoutputDirectory=${draft}`], draft);
  });
  const jars = (await readdir(folder)).filter((name) => name.endsWith('.jar'));
  return jars.map((name) => join(folder, name)).join(delimiter);
}
