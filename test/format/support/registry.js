import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { cached } from '../../rig/cache.js';
import { freePort, java, run, SMALL_JVM, scratchFolder } from '../../rig/index.js';
import { startDaemon } from '../../rig/processes.js';
import { parseExactly } from './compare.js';
import { askJava } from './java.js';

const VERSION = '2.6.13.Final';
const NAME = `apicurio-registry-app-${VERSION}`;

const install = () =>
  cached('apicurio-registry', VERSION, async (draft) => {
    const artifact = `-Dartifact=io.apicurio:apicurio-registry-app:${VERSION}:tar.gz:all`;
    const goal = 'org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy';
    await run('mvn', ['--batch-mode', '--quiet', goal, artifact, `-DoutputDirectory=${draft}`], { cwd: draft });
    await run('tar', ['xzf', `${NAME}-all.tar.gz`], { cwd: draft });
    await rm(join(draft, `${NAME}-all.tar.gz`));
  });

/** Apicurio Registry, in memory, through its Confluent-compatible API. Confluent's own is not on Maven Central. */
export async function startRegistry() {
  const port = await freePort();
  const url = `http://127.0.0.1:${port}/apis/ccompat/v7`;
  const request = async (path, method, content) => {
    const headers = { 'content-type': 'application/json' };
    const response = await fetch(url + path, { method, headers, body: JSON.stringify(content) });
    if (!response.ok) throw new Error(`${path}: ${await response.text()}`);
    return response.json();
  };
  const properties = ['-Dquarkus.http.host=127.0.0.1', `-Dquarkus.http.port=${port}`, '-Dquarkus.oidc.enabled=false'];
  const { kill } = await startDaemon({
    file: await java(),
    args: [...SMALL_JVM, ...properties, '-jar', join(await install(), `${NAME}-runner.jar`)],
    folder: scratchFolder('registry'),
    isReady: () => request('/subjects').catch(() => false),
  });
  return { url, request, kill };
}

export function schemaIdOf(framed) {
  if (framed[0] !== 0) throw new Error('The frame does not start with a zero');
  return framed.readUInt32BE(1);
}

/** Has Apache's Java reader read each `[framed bytes, the reader's schema id]`. The writer's is the default. */
export async function readAvro(registry, items) {
  const ids = [...new Set(items.flatMap(([framed, reader]) => [schemaIdOf(framed), reader ?? schemaIdOf(framed)]))];
  const schemas = [];
  for (const id of ids) schemas.push((await registry.request(`/schemas/ids/${id}`)).schema);
  const data = items.map(([framed, reader]) => ({
    writer: ids.indexOf(schemaIdOf(framed)),
    reader: ids.indexOf(reader ?? schemaIdOf(framed)),
    bytes: framed.subarray(5).toString('base64'),
  }));
  return (await askJava('ReadAvro', { schemas, data })).map(parseExactly);
}
