import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.concurrent.Future;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.clients.producer.RecordMetadata;
import org.apache.kafka.common.serialization.StringSerializer;

/** Produce BROKERS CODEC... Each codec names a file, whose lines are a topic, a key (empty for none) and a value. */
public class Produce {
    public static void main(String[] args) throws Exception {
        for (String codec : List.of(args).subList(1, args.length)) {
            Map<String, Object> options =
                Map.of("bootstrap.servers", args[0], "compression.type", codec, "linger.ms", 1000);
            List<Future<RecordMetadata>> sent = new ArrayList<>();
            try (var producer = new KafkaProducer<>(options, new StringSerializer(), new StringSerializer())) {
                for (String line : Files.readAllLines(Path.of(codec))) {
                    String[] cells = line.split("\t");
                    String key = cells[1].isEmpty() ? null : cells[1];
                    sent.add(producer.send(new ProducerRecord<>(cells[0], key, cells[2])));
                }
            }
            for (Future<RecordMetadata> delivery : sent) {
                delivery.get();
            }
        }
    }
}
