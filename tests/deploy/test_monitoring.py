"""The files of deploy/prometheus and deploy/grafana, against a real Prometheus."""

import json
import re
import shutil
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import urlopen

import pytest
import yaml

from docs.tools.metrics_page import metrics_page
from haarkov_client import RefitPolicy
from haarkov_client.errors import NotFound
from tests.support.programs import require
from tests.support.server import ServerProcess, wait_for

ROOT = Path(__file__).resolve().parents[2]
FOLDER = ROOT / "deploy" / "prometheus"
DASHBOARD = json.loads((ROOT / "deploy/grafana/dashboards/haarkov.json").read_text())
GROUPS = yaml.safe_load((FOLDER / "alerts.yml").read_text())["groups"]
RULES = [rule for group in GROUPS for rule in group["rules"]]
ALERTS = {rule["alert"] for rule in RULES if "alert" in rule}


class Prometheus:
    """The shipped configuration, with only its target and its intervals changed."""

    def __init__(self, folder, target):
        shutil.copytree(FOLDER, folder)
        config = yaml.safe_load((folder / "prometheus.yml").read_text())
        config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        (folder / "targets.yml").write_text(yaml.safe_dump([{"targets": [target]}]))
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.address = f"127.0.0.1:{free.getsockname()[1]}"
        flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data"]
        self.process = subprocess.Popen(
            [require("prometheus"), *flags, f"--web.listen-address={self.address}"], cwd=folder
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def get(self, path, **query):
        with urlopen(f"http://{self.address}/api/v1/{path}?{urlencode(query)}") as response:
            return json.load(response)["data"]

    def values(self, query):
        return [one["value"][1] for one in self.get("query", query=query)["result"]]

    def has(self, query):
        assert self.process.poll() is None, "Prometheus has ended"
        with suppress(OSError):  # it is still starting
            return bool(self.values(query))
        return False


def promtool(*arguments):
    done = subprocess.run([require("promtool"), *arguments], cwd=FOLDER, capture_output=True)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()


def expand(query):
    """What Grafana sends when every variable is set to All."""
    return re.sub(r"\$(instance|stream)\b", ".*", query).replace("$__rate_interval", "5m")


def test_every_alert_passes_a_firing_case_in_promtool():
    promtool("check", "config", "prometheus.yml")
    promtool("test", "rules", "alerts_test.yml")
    cases = yaml.safe_load((FOLDER / "alerts_test.yml").read_text())["tests"]
    checks = [check for case in cases for check in case["alert_rule_test"]]
    assert {check["alertname"] for check in checks if check["exp_alerts"]} == ALERTS


def test_every_query_returns_data_from_a_loaded_server(tmp_path):
    with (
        ServerProcess(tmp_path / "store", max_stream_series=2) as server,
        Prometheus(tmp_path / "prometheus", server.http_address) as prometheus,
        server.client() as client,
    ):
        streams = [client.create_stream(name, refit=RefitPolicy(manual=True)) for name in "abc"]

        def load_until(query):
            for stream in streams:
                stream.append("abracadabra " * 20)
                stream.predict()
            with pytest.raises(NotFound):
                client.stream("nowhere").info()
            time.sleep(0.3)
            return prometheus.has(query)

        wait_for(lambda: load_until("haarkov_stream_symbols_total"))
        for stream in streams:
            stream.refit()
        wait_for(lambda: load_until("count(count_over_time(haarkov_model_depth[1m]) > 2) == 3"))
        wait_for(lambda: load_until("stream:haarkov_loss:mean6h"))

        check_dashboard(prometheus)
        check_rules(prometheus)
        check_manual(prometheus)
        assert len(prometheus.values('haarkov_stream_symbols_total{stream="(other)"}')) == 1


def check_dashboard(prometheus):
    queries = [one["expr"] for panel in DASHBOARD["panels"] for one in panel.get("targets", ())]
    assert len(queries) > 30
    for query in queries:
        values = prometheus.values(expand(query))
        assert values and "NaN" not in values, query
    for variable in DASHBOARD["templating"]["list"]:
        if variable["type"] == "query":
            series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            assert prometheus.get(f"label/{label}/values", **{"match[]": expand(series)})


def check_rules(prometheus):
    loaded = [rule for group in prometheus.get("rules")["groups"] for rule in group["rules"]]
    assert [rule["health"] for rule in loaded] == ["ok"] * len(RULES)
    for rule in RULES:
        # An alert is silent when all is well, so ask for what it reads.
        for name in re.findall(r"\b(?:stream:)?haarkov_[\w:]+|\bup\b", rule["expr"]):
            assert prometheus.values(name), name
        result = prometheus.values(rule["expr"])
        if "record" in rule:
            assert result and prometheus.values(rule["record"])
        elif not re.search("Disk|Down", rule["alert"]):  # these depend on the test's machine
            assert not result, rule["alert"]


def check_manual(prometheus):
    page = metrics_page()
    assert set(re.findall(r"^\| `(Haarkov\w+)`", page, re.M)) == ALERTS
    assert set(re.findall(r"^\| `(haarkov_\w+)`", page, re.M)) == set(prometheus.get("metadata"))
    manual = (ROOT / "docs" / "monitoring.md").read_text()
    assert set() < set(re.findall(r"`(haarkov_\w+)`", manual)) <= set(prometheus.get("metadata"))
