/** Names come from spans, so they only ever enter the page as text. */
function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

const UNITS = [
  ['d', 86_400_000],
  ['h', 3_600_000],
  ['min', 60_000],
  ['s', 1000],
  ['ms', 1],
  ['µs', 0.001],
];

function duration(ms) {
  const [unit, size] = UNITS.find(([, size]) => ms >= size) ?? [];
  return unit ? `${Number((ms / size).toPrecision(3))} ${unit}` : '0';
}

function bar({ self_ms, wait_ms }, longestMs) {
  const part = (className, ms) => {
    const node = element('span', { className, title: `${className} ${duration(ms)}` });
    node.style.width = `${longestMs === 0 ? 0 : (100 * ms) / longestMs}%`;
    return node;
  };
  const label = `self ${duration(self_ms)}, wait ${duration(wait_ms)}`;
  return element(
    'div',
    { className: 'bar', role: 'img', ariaLabel: label },
    part('self', self_ms),
    part('wait', wait_ms),
  );
}

function nameCell(key, grouping) {
  const name = key ?? `no ${grouping}`;
  return element('th', { scope: 'row', title: name, className: key === null ? 'absent' : '' }, name);
}

/** `columns` holds a heading and a function from a result to its cell's content, for each column after the name. */
function table(results, grouping, columns) {
  if (results.length === 0) return element('p', { className: 'empty' }, `No ${grouping} has spans in this window.`);
  const headings = [grouping, ...columns.map(([heading]) => heading)];
  const cell = (content) => element('td', { className: content instanceof Node ? 'chart' : '' }, content);
  const row = (result) =>
    element('tr', {}, nameCell(result.key, grouping), ...columns.map(([, content]) => cell(content(result))));
  return element(
    'table',
    {},
    element('thead', {}, element('tr', {}, ...headings.map((text) => element('th', { scope: 'col' }, text)))),
    element('tbody', {}, ...results.map(row)),
  );
}

export function stackedBars(results, grouping) {
  return table(results, grouping, [
    ['', (result) => bar(result, results[0].total_ms)],
    ['self', (result) => duration(result.self_ms)],
    ['wait', (result) => duration(result.wait_ms)],
    ['of all self', (result) => `${result.self_pct.toFixed(1)}%`],
    ['of total', (result) => `${result.contribution_pct.toFixed(1)}%`],
  ]);
}

export function percentiles(results, grouping) {
  return table(results, grouping, [
    ['total', (result) => duration(result.total_ms)],
    ['self', (result) => duration(result.self_ms)],
    ['wait', (result) => duration(result.wait_ms)],
    ['spans', (result) => result.count.toLocaleString('en')],
  ]);
}
