"""Other people's records: their field names, their envelopes and their types."""
