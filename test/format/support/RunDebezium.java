import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.node.ObjectNode;
import io.debezium.engine.ChangeEvent;
import io.debezium.engine.DebeziumEngine;
import io.debezium.engine.format.Json;
import java.io.File;
import java.io.FileDescriptor;
import java.io.FileOutputStream;
import java.io.PrintStream;
import java.nio.charset.StandardCharsets;
import java.util.Properties;

/** Runs one embedded engine for each set of properties in a JSON file, and prints their events until it is ended. */
public class RunDebezium {
  static final ObjectMapper JSON = new ObjectMapper();
  static final PrintStream OUT =
      new PrintStream(new FileOutputStream(FileDescriptor.out), true, StandardCharsets.UTF_8);

  public static void main(String[] args) throws Exception {
    for (Properties properties : JSON.readValue(new File(args[0]), Properties[].class)) {
      String name = properties.getProperty("name");
      DebeziumEngine<ChangeEvent<String, String>> engine = DebeziumEngine.create(Json.class, Json.class, Json.class)
          .using(properties)
          .using((success, message, error) -> {
            if (success) return;
            System.err.println(name + ": " + message);
            if (error != null) error.printStackTrace();
            Runtime.getRuntime().halt(1);
          })
          .notifying(event -> print(name, event))
          .build();
      new Thread(engine).start();
    }
  }

  static void print(String engine, ChangeEvent<String, String> event) {
    ObjectNode line = JSON.createObjectNode()
        .put("engine", engine)
        .put("topic", event.destination())
        .put("key", event.key())
        .put("value", event.value());
    ObjectNode headers = line.putObject("headers");
    event.headers().forEach(header -> headers.put(header.getKey(), String.valueOf(header.getValue())));
    OUT.println(line);
  }
}
