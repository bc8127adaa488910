import { flag, named, patterns, section, text } from '../fields.ts';

export const filters = named({
  condition: text('An expression on `key`, `value`, `keySchema` and `valueSchema`.'),
  default: flag('Whether events that meet the condition are kept. The others get the opposite.', true),
  tables: section(patterns('tables that the filter applies to; with none, all')),
});
