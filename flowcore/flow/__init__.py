"""From YAML to a validated flow, and from that to a plan."""
