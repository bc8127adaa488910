/** The public API: what a plugin that adds a sink is written against. */
export type { LogFields, Logger } from './logger.ts';
export type { Plugin, PluginContext, SinkFactory } from './sinks/plugins.ts';
export type { Message, Sink, SinkContext, SinkErrorOptions } from './sinks/sink.ts';
export { SinkError } from './sinks/sink.ts';
