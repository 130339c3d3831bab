"""Other people's records: their field names, their envelopes, their types and their schemas."""
