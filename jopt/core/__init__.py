"""Result types, the dataclass base, control flow and summaries: what every layer uses."""
