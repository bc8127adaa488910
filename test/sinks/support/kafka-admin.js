import kafkajs from 'kafkajs';

export const kafkaClient = ({ brokers }) => new kafkajs.Kafka({ brokers, logLevel: kafkajs.logLevel.NOTHING });

export async function withAdmin(server, use) {
  const admin = kafkaClient(server).admin();
  await admin.connect();
  try {
    return await use(admin);
  } finally {
    await admin.disconnect();
  }
}
