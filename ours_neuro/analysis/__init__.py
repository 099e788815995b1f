"""One function per command: load, fit, classify, write. Every front end calls these."""
