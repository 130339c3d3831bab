"""The dashboard: a read-only web view of the audit."""
