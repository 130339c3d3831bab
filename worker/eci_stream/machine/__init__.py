"""Running plain Python functions as machine code, with no C compiler. See docs/architecture.md."""
