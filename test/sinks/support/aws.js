// Emulators of Kinesis and SQS. Neither checks credentials or can be made to fail, so a gateway in front does both.
import { createHash, createHmac } from 'node:crypto';
import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import kinesalite from 'kinesalite';
import { freePort, java, mavenClasspath, SMALL_JVM, scratchFolder } from '../../rig/index.js';
import { startDaemon } from '../../rig/processes.js';
import { ID } from './readers.js';
import { webServer } from './receiver.js';

export const KEYS = { region: 'us-east-1', accesskeyid: 'writer', secretaccesskey: 'sesame' };

/** Calls an emulator in AWS's JSON protocol, without the SDK that the sinks use. */
function client(url, service, version) {
  return async (operation, input) => {
    const response = await fetch(url, {
      method: 'POST',
      headers: {
        'content-type': `application/x-amz-json-${version}`,
        'x-amz-target': `${service}.${operation}`,
        'x-amz-date': '20200101T000000Z',
        authorization: 'AWS4-HMAC-SHA256 Credential=a/b/c/d/e, SignedHeaders=host, Signature=0',
      },
      body: JSON.stringify(input),
    });
    const text = await response.text();
    if (!response.ok) throw Object.assign(new Error(text), { status: response.status });
    return JSON.parse(text || '{}');
  };
}

export async function kinesisEmulator() {
  const server = kinesalite({ createStreamMs: 0, shardLimit: 1000 });
  server.keepAliveTimeout = 120_000;
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const url = `http://127.0.0.1:${server.address().port}`;
  const call = client(url, 'Kinesis_20131202', '1.1');

  async function read(StreamName) {
    const records = [];
    for (const { ShardId } of (await call('ListShards', { StreamName })).Shards) {
      const iterator = await call('GetShardIterator', { StreamName, ShardId, ShardIteratorType: 'TRIM_HORIZON' });
      for (const { Data, PartitionKey } of (await call('GetRecords', iterator)).Records) {
        const { [ID]: id, ...value } = JSON.parse(Buffer.from(Data, 'base64'));
        records.push({ id, topic: PartitionKey, value: JSON.stringify(value), shard: ShardId });
      }
    }
    return records;
  }
  return { url, call, read, close: () => server.close(() => {}) };
}

export async function sqsEmulator() {
  const [folder, port] = [scratchFolder('elasticmq'), await freePort()];
  const settings = join(folder, 'elasticmq.conf');
  await writeFile(
    settings,
    `include classpath("application.conf")
    node-address { host = "127.0.0.1", port = ${port} }
    rest-sqs { bind-hostname = "127.0.0.1", bind-port = ${port}, sqs-limits = strict }
    rest-stats.enabled = false`,
  );
  const classpath = await mavenClasspath('org.elasticmq:elasticmq-server_2.13:1.6.14');
  const daemon = await startDaemon({
    file: await java(),
    args: [...SMALL_JVM, '-Xmx256m', `-Dconfig.file=${settings}`, '-cp', classpath, 'org.elasticmq.server.Main'],
    folder,
    isReady: (log) => /ElasticMQ server .* started/.test(log),
  });
  const url = `http://127.0.0.1:${port}`;
  const call = client(url, 'AmazonSQS', '1.0');
  const queueUrl = (name) => `${url}/000000000000/${name}.fifo`;
  const taken = new Map();

  /** Empties the queue, and gives all that it has ever held. */
  async function read(name) {
    const [QueueUrl, all] = [queueUrl(name), taken.get(name) ?? []];
    taken.set(name, all);
    for (;;) {
      const wanted = { MaxNumberOfMessages: 10, MessageAttributeNames: ['All'], AttributeNames: ['All'] };
      const { Messages = [] } = await call('ReceiveMessage', { QueueUrl, ...wanted });
      if (Messages.length === 0) return [...all];
      for (const { Body, Attributes, MessageAttributes } of Messages) {
        const attribute = (key) => MessageAttributes[key]?.StringValue;
        const [id, key, topic] = [attribute(ID), attribute('hypertail-key'), Attributes.MessageGroupId];
        all.push({ id, topic, key, value: Body, deduplicationId: Attributes.MessageDeduplicationId });
      }
      const Entries = Messages.map(({ ReceiptHandle }, at) => ({ Id: `${at}`, ReceiptHandle }));
      await call('DeleteMessageBatch', { QueueUrl, Entries });
    }
  }

  async function createQueue(name) {
    await call('CreateQueue', { QueueName: `${name}.fifo`, Attributes: { FifoQueue: 'true' } });
    return queueUrl(name);
  }
  return { url, call, read, queueUrl, createQueue, close: () => daemon.kill() };
}

/** The access key that signed the request with the right secret, by Signature Version 4. */
function signer({ method, url, headers, body }) {
  const [, key, scope, names, signature] = /Credential=(\w+)\/(\S+), SignedHeaders=(\S+), Signature=(\w+)/.exec(
    headers.authorization,
  );
  const sha256 = (data) => createHash('sha256').update(data).digest('hex');
  const signed = names.split(';').map((name) => `${name}:${headers[name]}\n`);
  const canonical = [method, url, '', signed.join(''), names, sha256(body)].join('\n');
  const text = ['AWS4-HMAC-SHA256', headers['x-amz-date'], scope, sha256(canonical)].join('\n');
  const hmac = (secret, data) => createHmac('sha256', secret).update(data).digest();
  const expected = [...scope.split('/'), text].reduce(hmac, `AWS4${KEYS.secretaccesskey}`);
  return expected.toString('hex') === signature ? key : undefined;
}

export const awsError = (type, status = 400) => Object.assign(new Error(JSON.stringify({ __type: type })), { status });

/** `gateway.intercept(operation, input, headers)` may answer in the emulator's place, or throw an `awsError`. */
export async function gateway(emulator, files) {
  async function respond(request) {
    const key = signer(request);
    if (key !== KEYS.accesskeyid) throw awsError(key ? 'AccessDeniedException' : 'InvalidSignatureException');
    const [operation, input] = [request.headers['x-amz-target'].split('.')[1], JSON.parse(request.body)];
    return (await server.intercept?.(operation, input, request.headers)) ?? emulator.call(operation, input);
  }
  const server = await webServer(async (request) => {
    const headers = { 'content-type': request.headers['content-type'] };
    return respond(request).then(
      (output) => [200, headers, JSON.stringify(output)],
      ({ status = 500, message }) => [status, headers, message],
    );
  }, files);
  return server;
}
