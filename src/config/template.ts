import { EXIT, HypertailError } from '../errors.ts';

/** Replaces in one pass, so that a name which looks like a placeholder stays as it is. */
export function fillTemplate(template: string, values: Record<string, string>, key: string): string {
  return template.replace(/\$?\{[^{}]*\}|[{}]/g, (placeholder) => {
    const value = Object.entries(values).find(([name]) => placeholder === `{${name}}`)?.[1];
    if (value !== undefined) return value;
    const known = Object.keys(values).map((name) => `{${name}}`);
    throw new HypertailError(`${key} has the unknown placeholder ${placeholder}`, {
      remedy: `Use only ${known.join(', ')}.`,
      exitCode: EXIT.configParse,
    });
  });
}
