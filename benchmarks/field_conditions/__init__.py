"""How the radar fares where a site departs from its definition: `python -m benchmarks.field_conditions`."""
