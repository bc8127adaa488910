import { beforeAll } from 'vitest';
import { certificates, nats, proxy } from '../rig/index.js';
import { conformance, tlsConformance } from './support/conformance.js';
import { addStream } from './support/nats-servers.js';
import { readNats } from './support/readers.js';
import { WRONG_PASSWORD } from './support/sinks.js';

let server, secureServer, link, files;
const admin = () => ({ servers: server.url, user: 'admin', pass: 'sesame' });
const secureAdmin = () => ({
  servers: secureServer.url,
  tls: { caFile: files.ca, certFile: files.clientCert, keyFile: files.clientKey },
});

beforeAll(async () => {
  files = await certificates();
  const users = `authorization { users = [
    { user: admin, password: sesame }
    { user: reader, password: sesame, permissions: { publish: ["$JS.API.>"] } }
  ] }`;
  const tls = `tls { cert_file: "${files.cert}", key_file: "${files.key}", ca_file: "${files.ca}", verify: true, timeout: 60 }`;
  [server, secureServer] = await Promise.all([users, tls].map((config) => nats({ dedicated: true, config })));
  link = await proxy(server.host, server.port);
  return () => link.close();
});

conformance(
  () => ({
    server,
    link,
    async settings(prefix) {
      await addStream(admin(), prefix);
      const userinfo = { username: 'admin', password: 'sesame' };
      return { type: 'nats', nats: { address: `nats://${link.host}:${link.port}`, userinfo, timeout: 60 } };
    },
    read: (prefix) => readNats(admin(), prefix),
    impatient: { nats: { timeout: 1 } },
    oversizedBytes: 1024 * 1024,
    refusing: () => ({ nats: { userinfo: { username: 'reader' } } }),
    wrongPassword: { nats: { userinfo: { password: WRONG_PASSWORD } } },
  }),
  { exactlyOnce: true, canCrash: true },
);

tlsConformance({
  files: () => files,
  secure: (_, tls) => ({ type: 'nats', nats: { address: secureServer.url, stream: { create: true }, tls } }),
  stored: (prefix) => readNats(secureAdmin(), prefix),
});
