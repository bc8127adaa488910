/**
 * The client forgets the socket of a connection that it gave up making, and offers no way to interrupt one. So the
 * sink makes the sockets itself. This is below the client's public API; package.json pins the version that it fits.
 */
import { createRequire } from 'node:module';
import { connect, type Socket } from 'node:net';

interface Address {
  hostname: string;
  port: number;
}

interface Transport {
  options: { sockets?: Sockets; tls?: { host?: string } | null };
  dial(this: Transport, address: Address): Promise<Socket>;
}

/** Goes into the client's options as `sockets`. */
export class Sockets {
  readonly #all: Socket[] = [];
  #isClosed = false;

  dial({ hostname, port }: Address): Promise<Socket> {
    return new Promise((resolve, reject) => {
      if (this.#isClosed) throw new Error('the connection is closed');
      // The client has given up on the servers before this one.
      for (const earlier of this.#all.splice(0)) earlier.destroy();
      const socket = connect({ host: hostname, port, noDelay: true }, () => resolve(socket));
      this.#all.push(socket.on('error', reject).on('close', () => reject(new Error('the connection is closed'))));
    });
  }

  close(): void {
    this.#isClosed = true;
    for (const socket of this.#all) socket.destroy();
  }
}

const transport: Transport = createRequire(import.meta.url)('nats/lib/src/node_transport').NodeTransport.prototype;
const ownDial = transport.dial;
transport.dial = function (address) {
  const { sockets, tls } = this.options;
  // Node.js checks the certificate against `host` when the client names no server, as for an IP address.
  if (tls) tls.host = address.hostname;
  return sockets ? sockets.dial(address) : ownDial.call(this, address);
};
