import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.File;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import org.apache.kafka.connect.data.ConnectSchema;
import org.apache.kafka.connect.data.SchemaAndValue;
import org.apache.kafka.connect.json.JsonConverter;

/** Has Kafka Connect's JsonConverter read each text of a list, and prints what it writes back, or its error. */
public class ReadConnect {
  public static void main(String[] args) throws Exception {
    ObjectMapper json = new ObjectMapper();
    JsonConverter converter = new JsonConverter();
    converter.configure(Map.of("schemas.enable", "true"), false);
    List<Map<String, String>> results = new ArrayList<>();
    for (String text : json.readValue(new File(args[0]), String[].class)) {
      try {
        SchemaAndValue read = converter.toConnectData("topic", text.getBytes(StandardCharsets.UTF_8));
        ConnectSchema.validateValue(read.schema(), read.value());
        byte[] written = converter.fromConnectData("topic", read.schema(), read.value());
        results.add(Map.of("written", new String(written, StandardCharsets.UTF_8)));
      } catch (RuntimeException error) {
        results.add(Map.of("error", error.toString()));
      }
    }
    json.writeValue(System.out, results);
  }
}
