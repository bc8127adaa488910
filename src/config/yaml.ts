import { isAlias, isMap, isScalar, LineCounter, type Node, parseDocument, visit } from 'yaml';
import { type Document, syntaxError } from './document.ts';

const QUOTE_IT =
  "Correct the line. Text goes in 'quotes' if it starts with a symbol such as * or !, or has ': ' in it.";

export function parseYaml(text: string, path: string): Document {
  const lineCounter = new LineCounter();
  const refuse = (offset: number | undefined, problem: string, remedy = QUOTE_IT) => {
    const { line, col } = lineCounter.linePos(offset ?? 0);
    return syntaxError(path, text, { line, column: col }, `not valid YAML (${problem})`, remedy);
  };
  // The library's own search for repeated keys takes quadratic time.
  const document = parseDocument(text, {
    lineCounter,
    merge: true,
    uniqueKeys: false,
    prettyErrors: false,
    logLevel: 'error',
  });
  // An unresolved tag is only a warning to the library, which would read `password: !abc` as empty.
  const fault = document.errors[0] ?? document.warnings.find(({ code }) => code === 'TAG_RESOLVE_FAILED');
  if (fault) {
    const problem = fault.code.toLowerCase().replaceAll('_', ' ');
    throw refuse(fault.pos[0], problem, fault.code === 'TAB_AS_INDENT' ? 'Indent with spaces.' : QUOTE_IT);
  }

  const anchors = new Set<string>();
  visit(document, {
    Node(_, node) {
      if (node.anchor) anchors.add(node.anchor);
      if (isAlias(node) && !anchors.has(node.source)) throw refuse(node.range?.[0], 'an alias without an anchor');
      // The key's type decides what a scalar means: `password: 0123` is those four characters.
      if (isScalar(node) && ['number', 'boolean'].includes(typeof node.value)) node.value = node.source;
      if (!isMap<Node>(node)) return;
      const seen = new Set<unknown>();
      for (const { key } of node.items) {
        if (!isScalar(key)) throw refuse(node.range?.[0], 'a key that is not text');
        if (seen.has(key.value))
          throw refuse(key.range?.[0], 'a key is repeated', 'Keep one of the two, or join them.');
        seen.add(key.value);
      }
    },
  });

  const lineOf = (keyPath: readonly string[]) => {
    let node: unknown = document.contents;
    let offset: number | undefined;
    for (const name of keyPath) {
      const pair = isMap<Node>(node) ? node.items.find(({ key }) => isScalar(key) && key.value === name) : undefined;
      offset = pair?.key.range?.[0] ?? offset;
      node = pair?.value;
    }
    return lineCounter.linePos(offset ?? 0).line;
  };
  try {
    return { data: document.toJS(), lineOf };
  } catch {
    throw refuse(0, 'its aliases expand too far or merge what is not a mapping', 'Write the values out.');
  }
}
