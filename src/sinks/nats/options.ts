import { unescape as percentDecode } from 'node:querystring';
import { type ConnectionOptions, jwtAuthenticator, type TlsOptions } from 'nats';
import type { Config } from '../../config/schema.ts';
import { fatal } from '../shared/failures.ts';
import { parseUrl } from '../shared/settings.ts';
import { readSetting, tlsOptions, wantsTls } from '../shared/tls.ts';
import './sockets.ts';

export type NatsSettings = Config['sink']['nats'];

const DEFAULT_TIMEOUT_SECONDS = 5;
const JWT = /eyJ[\w-]+\.[\w-]+\.[\w-]+/;
const USER_SEED = /\bSU[A-Z2-7]{56}\b/;

export const natsTimeoutMs = (settings: NatsSettings) => (settings.timeout || DEFAULT_TIMEOUT_SECONDS) * 1000;

/** Finds the two in any text, so that a .creds file and bare files with any line endings do alike. */
function signedLogin(jwtText: string, seedText: string, section: string): ConnectionOptions {
  const jwt = JWT.exec(jwtText)?.[0];
  const seed = USER_SEED.exec(seedText)?.[0];
  if (!jwt || !seed) throw fatal(`${section} gives no user ${jwt ? 'seed' : 'JWT'}`, 'Give both the JWT and its seed.');
  const authenticator = jwtAuthenticator(jwt, Buffer.from(seed));
  try {
    authenticator();
  } catch {
    throw fatal(`the seed of ${section} is damaged`, 'Copy it again.');
  }
  return { authenticator };
}

function login(settings: NatsSettings, urls: URL[]): ConnectionOptions {
  const { authorization, userinfo, credentials, jwt } = settings;
  if (authorization === 'jwt') return signedLogin(jwt.jwt, jwt.seed, 'sink.nats.jwt');
  if (authorization === 'credentials') {
    const certificate = readSetting(credentials.certificate, 'sink.nats.credentials.certificate').toString();
    const seeds = credentials.seeds.map((path) => readSetting(path, 'sink.nats.credentials.seeds').toString());
    return signedLogin(certificate, [...seeds, certificate].join('\n'), 'sink.nats.credentials');
  }
  if (userinfo.username) return { user: userinfo.username, pass: userinfo.password };
  const url = urls.find(({ username }) => username !== '');
  if (!url) return {};
  const user = percentDecode(url.username);
  return url.password ? { user, pass: percentDecode(url.password) } : { token: user };
}

/** How to reach the servers, for `connect(…)`. */
export function natsOptions(settings: NatsSettings): ConnectionOptions {
  const urls = (settings.address || 'localhost').split(',').map((entry) => {
    const address = entry.trim();
    return parseUrl(address.includes('://') ? address : `nats://${address}`, ['nats', 'tls'], 'sink.nats.address');
  });
  const secure = wantsTls(settings.tls) || settings.tls.skipverify || urls.some((url) => url.protocol === 'tls:');
  const tls = secure ? tlsOptions(settings.tls, 'sink.nats') : undefined;
  return {
    servers: urls.map(({ host }) => host),
    name: 'hypertail',
    // The client's own look-up asks DNS alone, past /etc/hosts and without a time limit.
    resolve: false,
    timeout: natsTimeoutMs(settings),
    ...(tls && { tls: tls as TlsOptions }),
    ...login(settings, urls),
  };
}
