"""The join and its state. Pure: no Kafka, SQL or clock."""
