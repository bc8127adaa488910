#!/usr/bin/env node
import { parseArguments, usage } from '../src/config/arguments.ts';
import { EXIT, explain, HypertailError } from '../src/errors.ts';
import { VERSION } from '../src/version.ts';

const INSPECTOR_PORT = 9229;

async function main(): Promise<{ text: string; exitCode: number }> {
  const args = parseArguments(process.argv.slice(2), process.env);
  if (args.command === 'help') return { text: usage(args.helpFor).trimEnd(), exitCode: EXIT.ok };
  if (args.command === 'version') return { text: `hypertail ${VERSION}`, exitCode: EXIT.ok };
  if (args.profiling) (await import('node:inspector')).open(INSPECTOR_PORT, '127.0.0.1');
  return (await import('../src/commands/index.ts')).execute(args, process.env);
}

/** Exiting at once would cut a long text short in a pipe. */
const print = (stream: NodeJS.WriteStream, text: string) =>
  new Promise((resolve) => stream.on('error', resolve).write(text, resolve));

try {
  const { text, exitCode } = await main();
  if (text) await print(process.stdout, `${text}\n`);
  await print(process.stderr, '');
  process.exit(exitCode);
} catch (error) {
  // Anything else is a fault in the program, and its stack is what a report needs.
  const known = error instanceof HypertailError;
  await print(process.stderr, `${known ? explain(error) : ((error as Error).stack ?? error)}\n`);
  process.exit(known ? error.exitCode : EXIT.failure);
}
