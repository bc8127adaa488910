import io.debezium.engine.ChangeEvent;
import io.debezium.engine.DebeziumEngine;
import io.debezium.engine.format.JsonByteArray;
import java.io.BufferedReader;
import java.io.FileReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.util.ArrayDeque;
import java.util.List;
import java.util.Properties;
import java.util.Queue;
import java.util.concurrent.Future;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;

/**
 * Debezium's embedded engine in front of a Kafka producer. As in Kafka Connect, sending never waits for the broker,
 * and an event counts as processed once the broker has acknowledged it. Its arguments are two property files.
 * Each line of input starts or stops the engine, so that one JVM serves many runs.
 */
public class DebeziumToKafka implements DebeziumEngine.ChangeConsumer<ChangeEvent<byte[], byte[]>> {
  record Sent(ChangeEvent<byte[], byte[]> event, Future<?> acknowledgement) {}

  final Queue<Sent> pending = new ArrayDeque<>();
  final KafkaProducer<byte[], byte[]> producer;
  volatile boolean isStopping;

  DebeziumToKafka(Properties settings) {
    producer = new KafkaProducer<>(settings);
  }

  @Override
  public void handleBatch(
      List<ChangeEvent<byte[], byte[]>> events, DebeziumEngine.RecordCommitter<ChangeEvent<byte[], byte[]>> committer)
      throws InterruptedException {
    for (var event : events) {
      var record = new ProducerRecord<>(event.destination(), event.key(), event.value());
      event.headers().forEach(header -> record.headers().add(header.getKey(), (byte[]) header.getValue()));
      pending.add(new Sent(event, producer.send(record, (metadata, error) -> haltOn(error))));
    }
    while (!pending.isEmpty() && pending.peek().acknowledgement().isDone()) {
      committer.markProcessed(pending.remove().event());
    }
    committer.markBatchFinished();
  }

  void haltOn(Throwable error) {
    if (error == null || isStopping) return;
    error.printStackTrace();
    Runtime.getRuntime().halt(1);
  }

  static Properties load(String path) throws IOException {
    var properties = new Properties();
    try (var reader = new FileReader(path)) {
      properties.load(reader);
    }
    return properties;
  }

  public static void main(String[] args) throws Exception {
    var commands = new BufferedReader(new InputStreamReader(System.in));
    while (commands.readLine() != null) {
      var consumer = new DebeziumToKafka(load(args[1]));
      var engine = DebeziumEngine.create(JsonByteArray.class, JsonByteArray.class, JsonByteArray.class)
          .using(load(args[0]))
          .using((success, message, error) -> consumer.haltOn(error))
          .notifying(consumer)
          .build();
      var thread = new Thread(engine);
      thread.start();
      commands.readLine();
      consumer.isStopping = true;
      engine.close();
      thread.join();
      consumer.producer.close();
      System.out.println("stopped");
    }
  }
}
