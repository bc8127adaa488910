import type { z } from 'zod';
import { choice, integer, list, secret, section, text } from '../config/fields.ts';
import { configSchema } from '../config/schema.ts';
import { EXIT, HypertailError } from '../errors.ts';

const labelColumn = (label: string) => text(`A column that holds the ${label}, in place of an attribute.`);

const attribution = section({
  spans: text('The streamed table, as schema.table. With the Promscale preset, `_ps_trace.span` when absent.'),
  database: secret('A libpq connection string for the database that keeps the results.'),
  schema: text('The schema that keeps the results. It is created.', 'attribution'),
  listen: text('host:port of the API and the page. A host other than loopback needs a token.', '127.0.0.1:8090'),
  token: secret('The bearer token that the API asks for.'),
  preset: choice('`promscale` reads that schema with its lookup tables.', ['none', 'promscale'], 'none'),
  retention: integer('Days for which spans and rollups are kept; 0 is for ever.', 0, 0, 36_500),
  maxrows: integer('Results after which an answer is cut.', 10_000, 1, 100_000),
  timeout: integer('Seconds after which a query is given up.', 30, 1, 3600),
  timeunit: choice('The unit of times that arrive as numbers.', ['auto', 's', 'ms', 'us', 'ns'], 'auto'),
  kafka: section({
    group: text('The start of the consumer groups’ names.', 'hypertail-attribution'),
    sessiontimeout: integer('Seconds after which a silent consumer’s partitions go to the others.', 10, 1, 300),
  }),
  columns: section({
    trace_id: text('The trace’s id.', 'trace_id'),
    span_id: text('The span’s id.', 'span_id'),
    parent_span_id: text('The parent’s id: null, empty or 0 for a root.', 'parent_span_id'),
    start_time: text('The start.', 'start_time'),
    end_time: text('The end.', 'end_time'),
    service_name: text('The service.', 'service_name'),
    span_name: text('The operation.', 'span_name'),
    kind: text('The span’s kind, if the table has it.', 'kind'),
    attributes: text('A JSON object of attributes, if the table has it.', 'attributes'),
    endpoint: labelColumn('endpoint'),
    tenant: labelColumn('tenant'),
    error_class: labelColumn('error class'),
    deployment: labelColumn('deployment'),
    environment: labelColumn('environment'),
  }),
  attributes: section({
    endpoint: list('Attributes that hold the endpoint.', ['http.route']),
    tenant: list('Attributes that hold the tenant.', ['tenant.id', 'tenant_id', 'tenant']),
    error_class: list('Attributes that hold the error class.', ['error.type', 'exception.type']),
    deployment: list('Attributes that hold the deployment.', ['deployment.id']),
    environment: list('Attributes that hold the environment.', [
      'deployment.environment.name',
      'deployment.environment',
    ]),
  }),
});

/** The streamer's file, with one more section. */
export const attributionSchema = configSchema.extend({ attribution });

export type AttributionConfig = z.infer<typeof attributionSchema>;
export type Settings = AttributionConfig['attribution'];

export const configError = (problem: string, remedy: string): HypertailError =>
  new HypertailError(problem, { remedy, exitCode: EXIT.configParse });
