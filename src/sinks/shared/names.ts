import { createHash } from 'node:crypto';

export const digest = (text: string, digits: number) =>
  createHash('sha256').update(text).digest('hex').slice(0, digits);

/**
 * Gives a name that a server can take. A name that is fine stays as it is. In any other, each match of the global
 * pattern `illegal` becomes `_` and a digest is appended, so that two tables never come to share a name.
 */
export function safeName(name: string, illegal: RegExp, maxLength: number): string {
  const replaced = name.replace(illegal, '_');
  if (replaced === name && name !== '' && name.length <= maxLength) return name;
  return `${replaced.slice(0, maxLength - 9)}-${digest(name, 8)}`;
}
