import { readFileSync } from 'node:fs';
import { type ConnectionOptions, createSecureContext } from 'node:tls';
import type { Config } from '../../config/schema.ts';
import { messageOf } from '../../errors.ts';
import { fatal } from './failures.ts';

export type TlsConfig = Config['sink']['kafka']['tls'];

/** Reads the file that a key names. */
export function readSetting(path: string, key: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw fatal(`cannot read ${key}: ${messageOf(error)}`, 'Give the path of a file that Hypertail may read.', error);
  }
}

/** Reads the files anew on each call, so that a reconnection picks up renewed certificates. */
export function tlsOptions(config: TlsConfig, section: string): ConnectionOptions {
  const options: ConnectionOptions = { rejectUnauthorized: !config.skipverify };
  for (const name of ['ca', 'cert', 'key'] as const) {
    if (config[name]) options[name] = readSetting(config[name], `${section}.tls.${name}`);
  }
  if (config.passphrase) options.passphrase = config.passphrase;
  if (config.servername) options.servername = config.servername;
  try {
    if (!config.cert !== !config.key) throw new Error('cert and key go together');
    if (options.ca && !options.ca.toString().includes('CERTIFICATE-----')) throw new Error('ca holds no certificate');
    createSecureContext(options);
  } catch (error) {
    throw fatal(`${section}.tls cannot be used: ${messageOf(error)}`, 'Check its PEM files and the passphrase.', error);
  }
  return options;
}

/** Naming a certificate asks for TLS as clearly as the flag does, and must never lead to a plain connection. */
export const wantsTls = (config: TlsConfig) => config.enabled || config.ca !== '' || config.cert !== '';
