import com.dynatrace.hash4j.hashing.HashValue128;
import com.dynatrace.hash4j.hashing.Hasher128;
import com.dynatrace.hash4j.hashing.Hashing;
import com.fasterxml.jackson.core.JsonFactory;
import com.fasterxml.jackson.core.JsonGenerator;
import com.fasterxml.jackson.core.JsonParser;
import com.fasterxml.jackson.core.StreamReadFeature;
import com.fasterxml.jackson.core.StreamWriteFeature;
import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.time.Instant;
import java.util.Arrays;
import java.util.HashMap;
import java.util.HexFormat;
import java.util.Map;
import java.util.Properties;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;

/**
 * The join and the eci update of join.py on Kafka Streams, exactly once. Streams merges the inputs by timestamp.
 *
 * <p>A series' state is one packed value in a cached in-memory store, so a commit logs each series once.
 */
public class StreamsJoin implements Processor<byte[], byte[], byte[], byte[]> {
    static final double LEVEL = 0.9, RATE = 0.1, MISS_RATE = (1 - LEVEL) / 2;
    static final int WINDOW = 100;
    // Byte offsets in the state. After the errors come the events that wait for their other half.
    static final int LABELS = 0, TRACKERS = 8, THRESHOLDS = 24, ERRORS = 40, WAITING = ERRORS + 8 * WINDOW;
    static final int MOST_CACHED_TIMES = 4096;

    static final Hasher128 HASHER = Hashing.xxh3_128();
    static final JsonFactory JSON = JsonFactory.builder()
            .enable(StreamReadFeature.USE_FAST_DOUBLE_PARSER)
            .enable(StreamWriteFeature.USE_FAST_DOUBLE_WRITER)
            .build();

    /** A forecast with the thresholds that it was issued under, or a label. */
    static final class Event {
        static final int BYTES = 58;
        long time, at, idHigh, idLow;
        double value, below, above;
        boolean label, calibrated;

        void write(ByteBuffer to) {
            to.putLong(time).putLong(at).putLong(idHigh).putLong(idLow);
            to.putDouble(value).putDouble(below).putDouble(above);
            to.put((byte) (label ? 1 : 0)).put((byte) (calibrated ? 1 : 0));
        }

        static Event read(ByteBuffer from) {
            Event event = new Event();
            event.time = from.getLong();
            event.at = from.getLong();
            event.idHigh = from.getLong();
            event.idLow = from.getLong();
            event.value = from.getDouble();
            event.below = from.getDouble();
            event.above = from.getDouble();
            event.label = from.get() != 0;
            event.calibrated = from.get() != 0;
            return event;
        }
    }

    private final Map<String, Long> instants = new HashMap<>();
    private final Map<Long, String> texts = new HashMap<>();
    private final ByteArrayOutputStream buffer = new ByteArrayOutputStream();
    private ProcessorContext<byte[], byte[]> context;
    private KeyValueStore<byte[], byte[]> store;
    private JsonGenerator out;
    private String series;

    public static void main(String[] arguments) {
        Properties settings = new Properties();
        settings.put("bootstrap.servers", arguments[0]);
        settings.put("application.id", arguments[1]);
        settings.put("state.dir", arguments[1] + ".state");
        settings.put("processing.guarantee", "exactly_once_v2");
        settings.put("commit.interval.ms", arguments[6]);
        settings.put("default.key.serde", Serdes.ByteArraySerde.class);
        settings.put("default.value.serde", Serdes.ByteArraySerde.class);
        settings.put("statestore.cache.max.bytes", 256 << 20);
        settings.put("buffered.records.per.partition", 20_000);
        settings.put("consumer.max.poll.records", 10_000);
        settings.put("producer.batch.size", 900_000);
        settings.put("producer.buffer.memory", 128 << 20);
        settings.put("producer.linger.ms", 100);
        settings.put("producer.transaction.timeout.ms", 60_000);

        var state = Stores.keyValueStoreBuilder(
                Stores.inMemoryKeyValueStore("state"), Serdes.ByteArray(), Serdes.ByteArray());
        Topology topology = new Topology()
                .addSource("events", arguments[2], arguments[3])
                .addProcessor("join", StreamsJoin::new, "events")
                .addStateStore(state.withCachingEnabled(), "join")
                .addSink("intervals", arguments[4], "join")
                .addSink("outcomes", arguments[5], "join");
        new KafkaStreams(topology, settings).start();
    }

    @Override
    public void init(ProcessorContext<byte[], byte[]> context) {
        this.context = context;
        store = context.getStateStore("state");
    }

    @Override
    public void process(Record<byte[], byte[]> record) {
        try {
            join(record, parse(record.value()));
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
    }

    private void join(Record<byte[], byte[]> record, Event event) throws IOException {
        byte[] stored = store.get(record.key());
        if (stored == null) {
            stored = new byte[WAITING];
        }
        ByteBuffer before = ByteBuffer.wrap(stored);
        if (!event.label) {
            issue(before, record.key(), event);
            context.forward(record.withValue(interval(event, before.getLong(LABELS))), "intervals");
        }
        int at = WAITING;
        while (at < stored.length && before.getLong(at) != event.time) {
            at += Event.BYTES;
        }
        byte[] changed;
        if (at == stored.length) {
            changed = Arrays.copyOf(stored, at + Event.BYTES);
            event.write(ByteBuffer.wrap(changed).position(at));
        } else {
            Event other = Event.read(before.position(at));
            Event forecast = event.label ? other : event, label = event.label ? event : other;
            changed = Arrays.copyOf(stored, stored.length - Event.BYTES);
            System.arraycopy(stored, at + Event.BYTES, changed, at, changed.length - at);
            learn(ByteBuffer.wrap(changed), forecast, label.value - forecast.value);
            context.forward(record.withValue(outcome(forecast, label, !event.label)), "outcomes");
        }
        store.put(record.key(), changed);
    }

    private static void issue(ByteBuffer state, byte[] name, Event forecast) {
        forecast.below = state.getDouble(THRESHOLDS);
        forecast.above = state.getDouble(THRESHOLDS + 8);
        forecast.calibrated = state.getLong(LABELS) >= WINDOW;
        ByteBuffer identity = ByteBuffer.allocate(41 + name.length + 1).order(ByteOrder.LITTLE_ENDIAN);
        identity.putLong(forecast.time).putLong(forecast.at).putDouble(forecast.value).put(41, name);
        HashValue128 id = HASHER.hashBytesTo128Bits(identity.array());
        forecast.idHigh = id.getMostSignificantBits();
        forecast.idLow = id.getLeastSignificantBits();
    }

    private static void learn(ByteBuffer state, Event forecast, double error) {
        long labels = state.getLong(LABELS);
        double lowest = Double.POSITIVE_INFINITY, highest = Double.NEGATIVE_INFINITY;
        for (int i = 0, count = (int) Math.min(labels, WINDOW); i < count; i++) {
            double earlier = state.getDouble(ERRORS + 8 * i);
            lowest = earlier < lowest ? earlier : lowest;
            highest = earlier > highest ? earlier : highest;
        }
        double step = labels == 0 ? RATE : RATE * (highest - lowest);
        state.putDouble(ERRORS + 8 * (int) (labels % WINDOW), error).putLong(LABELS, labels + 1);
        for (int side = 0; side < 2; side++) {
            double excess = side == 0 ? -error - forecast.below : error - forecast.above;
            double tail = Math.exp(-Math.abs(excess));
            double tracker = state.getDouble(TRACKERS + 8 * side) + step * ((excess > 0 ? 1 : 0) - MISS_RATE);
            state.putDouble(TRACKERS + 8 * side, tracker);
            state.putDouble(THRESHOLDS + 8 * side, tracker + step * excess * tail / ((1 + tail) * (1 + tail)));
        }
    }

    private Event parse(byte[] json) throws IOException {
        Event event = new Event();
        try (JsonParser parser = JSON.createParser(json)) {
            parser.nextToken();
            for (String field; (field = parser.nextFieldName()) != null; ) {
                parser.nextToken();
                switch (field) {
                    case "series" -> series = parser.getText();
                    case "time" -> event.time = instant(parser.getText());
                    case "value" -> event.value = parser.getDoubleValue();
                    case "issued_at", "observed_at" -> {
                        event.at = instant(parser.getText());
                        event.label = field.equals("observed_at");
                    }
                    default -> parser.skipChildren();
                }
            }
        }
        return event;
    }

    private byte[] interval(Event forecast, long labelsSeen) throws IOException {
        open(forecast);
        out.writeNumberField("labels_seen", labelsSeen);
        return close(forecast, null);
    }

    private byte[] outcome(Event forecast, Event label, boolean issuedAfterLabel) throws IOException {
        open(forecast);
        out.writeStringField("kind", "settled");
        out.writeNumberField("actual", label.value);
        out.writeStringField("observed_at", text(label.at));
        out.writeBooleanField("issued_after_label", issuedAfterLabel);
        out.writeBooleanField("superseded", false);
        return close(forecast, label);
    }

    private void open(Event forecast) throws IOException {
        if (out == null) {
            out = JSON.createGenerator(buffer).setRootValueSeparator(null);
        }
        buffer.reset();
        HexFormat hex = HexFormat.of();
        out.writeStartObject();
        out.writeNumberField("v", 1);
        out.writeStringField("id", hex.toHexDigits(forecast.idHigh) + hex.toHexDigits(forecast.idLow));
        out.writeStringField("series", series);
        out.writeStringField("time", text(forecast.time));
        out.writeNullField("horizon");
        out.writeStringField("issued_at", text(forecast.at));
        out.writeNumberField("forecast", forecast.value);
        out.writeStringField("method", "eci");
        out.writeStringField("status", forecast.calibrated ? "calibrated" : "warming");
    }

    private byte[] close(Event forecast, Event label) throws IOException {
        double lower = Math.min(forecast.value - forecast.below, forecast.value + forecast.above);
        double upper = Math.max(forecast.value - forecast.below, forecast.value + forecast.above);
        out.writeArrayFieldStart("intervals");
        out.writeStartObject();
        out.writeNumberField("level", LEVEL);
        out.writeNumberField("lower", lower);
        out.writeNumberField("upper", upper);
        if (label != null) {
            String missed = label.value < lower ? "below" : label.value > upper ? "above" : null;
            out.writeBooleanField("covered", missed == null);
            out.writeStringField("missed", missed);
        }
        out.writeEndObject();
        out.writeEndArray();
        out.writeEndObject();
        out.flush();
        return buffer.toByteArray();
    }

    // Many series share each time, so both directions are cached, as they are in the worker.
    private long instant(String text) {
        if (instants.size() > MOST_CACHED_TIMES) {
            instants.clear();
        }
        return instants.computeIfAbsent(text, key -> Instant.parse(key).toEpochMilli());
    }

    private String text(long instant) {
        if (texts.size() > MOST_CACHED_TIMES) {
            texts.clear();
        }
        return texts.computeIfAbsent(instant, key -> Instant.ofEpochMilli(key).toString());
    }
}
