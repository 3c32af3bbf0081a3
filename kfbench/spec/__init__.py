"""From YAML to a validated experiment and its cells."""
