"""Apache Kafka and PostgreSQL as child processes on loopback, and the demo that runs on them."""
