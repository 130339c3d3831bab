"""The Faust worker: its app, agent and table, and one transaction per partition and batch."""
