import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.File;
import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import org.apache.avro.Schema;
import org.apache.avro.SchemaCompatibility;
import org.apache.avro.generic.GenericDatumReader;
import org.apache.avro.generic.GenericRecord;
import org.apache.avro.io.BinaryDecoder;
import org.apache.avro.io.DecoderFactory;

/**
 * Has Apache Avro read each datum of a list, and prints each as JSON text. A datum has its bytes in base64, the
 * index of its writer's schema, and that of its reader's, which has to be compatible.
 */
public class ReadAvro {
  public static void main(String[] args) throws Exception {
    ObjectMapper json = new ObjectMapper();
    JsonNode input = json.readTree(new File(args[0]));
    List<Schema> schemas = new ArrayList<>();
    for (JsonNode schema : input.get("schemas")) schemas.add(new Schema.Parser().parse(schema.asText()));
    List<String> results = new ArrayList<>();
    for (JsonNode datum : input.get("data")) {
      Schema writer = schemas.get(datum.get("writer").asInt());
      Schema reader = schemas.get(datum.get("reader").asInt());
      var verdict = SchemaCompatibility.checkReaderWriterCompatibility(reader, writer);
      if (!verdict.getResult().getIncompatibilities().isEmpty()) throw new IllegalStateException(verdict.toString());
      BinaryDecoder decoder = DecoderFactory.get().binaryDecoder(datum.get("bytes").binaryValue(), null);
      Object value = new GenericDatumReader<>(writer, reader).read(null, decoder);
      if (!decoder.isEnd()) throw new IllegalStateException("Bytes are left over after " + value);
      results.add(json.writeValueAsString(plain(value)));
    }
    json.writeValue(System.out, results);
  }

  static Object plain(Object value) {
    Map<String, Object> members = new LinkedHashMap<>();
    if (value instanceof GenericRecord record) {
      record.getSchema().getFields().forEach(field -> members.put(field.name(), plain(record.get(field.pos()))));
      return members;
    }
    if (value instanceof Map<?, ?> map) {
      map.forEach((key, member) -> members.put(key.toString(), plain(member)));
      return members;
    }
    if (value instanceof List<?> list) return list.stream().map(ReadAvro::plain).toList();
    if (value instanceof ByteBuffer bytes) return bytes.array();
    return value instanceof CharSequence ? value.toString() : value;
  }
}
