"""All that is known of what earlier releases stored. Each module serves the reader of one kind."""
