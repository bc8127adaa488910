// What the demo, the benchmark and the chaos run have in common as commands.
import { parseArgs } from 'node:util';
import { stopAll } from '../rig/index.js';

/**
 * Parses the command line. Each of `options` is `{ help, default?, choices?, many?, kind? }`, where `kind` is
 * 'flag' or 'count' and `many` takes a list separated by commas.
 */
export function parseOptions(usage, options) {
  const types = Object.entries(options).map(([name, { kind }]) => [
    name,
    { type: kind === 'flag' ? 'boolean' : 'string' },
  ]);
  const { values } = parseArgs({ options: { ...Object.fromEntries(types), help: { type: 'boolean' } } });
  if (values.help) {
    console.log([usage, '', ...Object.entries(options).map(helpLine)].join('\n'));
    process.exit(0);
  }
  const read = ([name, option]) => [name, name in values ? convert(name, values[name], option) : option.default];
  return Object.fromEntries(Object.entries(options).map(read));
}

function helpLine([name, { help, choices, default: fallback }]) {
  const notes = [choices && `: ${choices.join(', ')}`, fallback !== undefined && ` (default ${fallback})`];
  return `  --${name.padEnd(18)}${help}${notes.filter(Boolean).join('')}`;
}

function convert(name, text, { kind, choices, many }) {
  if (kind === 'count') {
    if (!/^\d+$/.test(text)) throw new Error(`--${name} takes a whole number, not "${text}".`);
    return Number(text);
  }
  const values = many ? text.split(',') : [text];
  const unknown = choices && values.find((value) => !choices.includes(value));
  if (unknown !== undefined) throw new Error(`--${name} has no "${unknown}". Use ${choices.join(', ')}.`);
  return many ? values : text;
}

/** Runs `main`, stops every server, and exits with 1 if `main` threw or returned false. */
export async function runScript(main) {
  const succeeded = await main().catch((error) => {
    console.error(process.env.DEBUG ? error : error.message);
    return false;
  });
  await stopAll();
  process.exit(succeeded === false ? 1 : 0);
}
