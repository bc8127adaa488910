import type { Config } from '../../config/schema.ts';
import type { Schema } from '../debezium/schema.ts';
import type { Serializer, Subject, Write } from '../serializer.ts';
import { AvroBytes } from './bytes.ts';
import { Registry } from './registry.ts';
import { avroSchema, fullName } from './schema.ts';
import { Payload, transcoder } from './transcoder.ts';

interface Registration {
  subject: string;
  schema: Schema;
  id?: number;
}

export class AvroSerializer implements Serializer<Schema> {
  readonly needsStableSchemas = true;
  readonly #registry: Registry;
  readonly #bytes = new AvroBytes();
  readonly #pending = new Set<Registration>();

  constructor(config: Config['sink']['registry']) {
    this.#registry = new Registry(config);
  }

  check(schema: Schema): void {
    avroSchema(schema);
  }

  /** The subject is the topic's, or the record's within the topic where tables share one. */
  writer(schema: Schema, { topic, role, sharesTopic }: Subject): Write {
    const registration: Registration = { subject: `${topic}-${sharesTopic ? fullName(schema) : role}`, schema };
    const transcode = transcoder(schema);
    this.#pending.add(registration);
    return (payload) => {
      if (registration.id === undefined) throw new Error(`${registration.subject} is used before it is registered`);
      this.#bytes.start(registration.id);
      transcode(new Payload(payload.toString()), this.#bytes);
      return this.#bytes.finish();
    };
  }

  ready(signal: AbortSignal): Promise<void> | undefined {
    return this.#pending.size === 0 ? undefined : this.#registerPending(signal);
  }

  async #registerPending(signal: AbortSignal): Promise<void> {
    for (const registration of this.#pending) {
      registration.id = await this.#registry.register(registration.subject, avroSchema(registration.schema), signal);
      this.#pending.delete(registration);
    }
  }
}
