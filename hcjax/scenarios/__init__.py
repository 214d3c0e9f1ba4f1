"""Where instances come from: scenario files and the random generator."""
