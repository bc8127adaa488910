import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadConfig } from '../../src/config/load.ts';
import { explain, HypertailError } from '../../src/errors.ts';
import { scratchFolder } from '../rig/processes.js';

const folder = scratchFolder('config');

/** Writes a file and returns its path. */
export function saved(name, content, options) {
  writeFileSync(join(folder, name), content, options);
  return join(folder, name);
}

export const load = (content, { name = 'config.toml', env = {} } = {}) =>
  loadConfig({ path: saved(name, content), env });

export const loadYaml = (content, options) => load(content, { name: 'config.yaml', ...options });

export const configFrom = async (toml, options) => (await load(toml, options)).config;

/** What a user is told when `attempt` fails. Any other outcome fails the test. */
export async function refusal(attempt) {
  try {
    await (typeof attempt === 'function' ? attempt() : attempt);
  } catch (error) {
    if (!(error instanceof HypertailError)) throw error;
    return { text: explain(error).replaceAll(`${folder}/`, ''), exitCode: error.exitCode };
  }
  throw new Error('It was accepted');
}

export const valueAt = (config, key) => key.split('.').reduce((table, name) => table[name], config);

export const nested = (key, value) => key.split('.').reduceRight((inner, name) => ({ [name]: inner }), value);
