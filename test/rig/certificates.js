import { join } from 'node:path';
import { run, scratchFolder } from './processes.js';

let made;

/**
 * Paths of PEM files: a `ca`, a server's `cert` and `key` for localhost and 127.0.0.1, a client's `clientCert`
 * and `clientKey` for the user postgres, and an `otherCa` that signed neither.
 */
export function certificates() {
  made ??= make(scratchFolder('tls'));
  return made;
}

async function make(folder) {
  async function issue(name, subject, extra = []) {
    const [cert, key] = [join(folder, `${name}.crt`), join(folder, `${name}.key`)];
    const request = ['req', '-x509', '-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-days', '30'];
    await run('openssl', [...request, '-subj', `/CN=${subject}`, '-out', cert, '-keyout', key, ...extra]);
    return { cert, key };
  }
  const ca = await issue('ca', 'Test CA');
  const other = await issue('other', 'Another CA');
  const signed = ['-CA', ca.cert, '-CAkey', ca.key, '-addext', 'basicConstraints=CA:FALSE'];
  const server = await issue('server', 'localhost', [
    ...signed,
    '-addext',
    'subjectAltName=DNS:localhost,IP:127.0.0.1',
  ]);
  const client = await issue('client', 'postgres', signed);
  return { ca: ca.cert, ...server, clientCert: client.cert, clientKey: client.key, otherCa: other.cert };
}
