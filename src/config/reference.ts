import { allKeys, type KeyNode, keyTree, type Leaf, type List } from './keys.ts';
import { configSchema } from './schema.ts';

const MARKER = '<!-- What follows is made from the schema by `npm run docs:config`. -->';

/** The page with all that follows its marker replaced by tables of the keys. */
export function withReference(page: string): string {
  const root = keyTree(configSchema);
  const groups = new Map<string, string[]>();
  const keys = [...allKeys(root)];
  const sinkSectionSize = (name = '') => keys.filter(({ path }) => path[0] === 'sink' && path[1] === name).length;
  for (const { path, node } of keys) {
    if (node.kind === 'section') continue;
    const group = path.slice(0, path[0] === 'sink' && sinkSectionSize(path[1]) > 3 ? 2 : 1).join('.');
    const cells = [`\`${path.join('.')}\``, typeOf(node), defaultOf(node), node.description ?? ''];
    groups.set(group, [
      ...(groups.get(group) ?? []),
      `| ${cells.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`,
    ]);
  }
  const tables = [...groups].map(([group, rows]) =>
    [`### ${group}`, '', '| Key | Type | Default | Meaning |', '|---|---|---|---|', ...rows].join('\n'),
  );
  return `${page.split(MARKER)[0]}${[MARKER, ...tables].join('\n\n')}\n`;
}

function typeOf(node: KeyNode): string {
  switch (node.kind) {
    case 'choice':
      return node.values.map((value) => `\`${value}\``).join(', ');
    case 'flag':
      return 'boolean';
    case 'integer':
      return node.max < 2 ** 31 - 1 ? `${node.min} to ${node.max}` : 'integer';
    default:
      return node.secret ? `${node.kind}, secret` : node.kind;
  }
}

function defaultOf({ schema }: Leaf | List): string {
  const value = schema.safeParse(undefined).data ?? '';
  return String(value) === '' ? '' : `\`${typeof value === 'string' ? value : JSON.stringify(value)}\``;
}
