"""The reference's page of metrics and alerts, which a test compares with a running server."""

import asyncio
import re
from collections.abc import Iterator
from pathlib import Path

import yaml
from prometheus_client.parser import text_string_to_metric_families

from haarkov_server.monitoring.monitor import Monitor
from haarkov_server.monitoring.scrape import scrape

ROOT = Path(__file__).resolve().parents[2]


def metrics_page() -> str:
    return "\n".join([*metrics_section(), *alerts_section()])


def metrics_section() -> Iterator[str]:
    monitor = Monitor(ROOT)
    monitor.rpc_done("service/method", "OK", 0.0)  # labels show only once they have a series
    yield "# Metrics and alerts\n\n| Metric | Type | Labels | Meaning |\n|---|---|---|---|"
    for family in text_string_to_metric_families(asyncio.run(scrape(monitor)).decode()):
        name = family.name + "_total" * (family.type == "counter")
        labels = [*family.samples[-1].labels] if family.samples else []
        labels += ["stream"] * name.startswith(("haarkov_stream_", "haarkov_model_"))
        yield f"| `{name}` | {family.type} | {', '.join(labels)} | {family.documentation} |"


def alerts_section() -> Iterator[str]:
    groups = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yml").read_text(encoding="utf-8"))
    yield "\n## Alerts\n\n| Alert | Fires when | For | What to do |\n|---|---|---|---|"
    for rule in (rule for group in groups["groups"] for rule in group["rules"] if "alert" in rule):
        summary = re.sub(r"\{\{ \$labels\.(\w+) \}\}", r"*\1*", rule["annotations"]["summary"])
        advice = rule["annotations"]["description"]
        yield f"| `{rule['alert']}` | {summary} | {rule.get('for', 'at once')} | {advice} |"
