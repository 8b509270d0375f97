"""The metrics, rules and dashboards, against Prometheus's own tools and Grafana's schemas."""

import json
import math
import os
import re
import shutil
import subprocess
import threading
import time
from pathlib import Path
from urllib.parse import urlencode

import jsonschema
import numpy as np
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from streamdet.frames import encode_frames
from streamdet.messages import Candidate
from streamdet.model import load_model
from streamdet.outputs.metrics import Counts, Histogram, Snapshot
from streamdet.resources import DATA
from streamdet.simulation.quick import spectra
from tests.support.daemon import Daemon, Sender, http_get, wait_for
from tests.support.dispatcher import GASES, Rig

DASHBOARDS = [json.loads(p.read_text()) for p in sorted(DATA.glob("configs/grafana/dashboards/*"))]
PANELS = [panel for dashboard in DASHBOARDS for panel in dashboard["panels"]]
NAME = 'a "b" \\ {c} %d é'
CONFIG = f"""
gases.CO = {{low.ppm_8h = 35, high.ppm = 200}}
sensors.0.name = '{NAME}'
sensors.1.silence_s = 0.5
"""
# Plain CO in an unzeroed sensor gives these no value. A test of their own does.
OCCASIONAL = re.compile("candidate_ppm|alarm_ambiguous|zero_age|light_ratio|kelvin|pressure_atm")

pytestmark = pytest.mark.slow


def tool(name):
    if not shutil.which(name):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Debian's prometheus package")
    return name


def promtool(*args, text=None):
    command = [tool("promtool"), *map(str, args)]
    result = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr


def test_a_histogram_bins_every_observation():
    histogram = Histogram([1, 10])
    for _ in range(3):
        histogram.observe_all(np.full(3000, 1.0))
        histogram.observe(11)
    histogram.settle()
    assert (histogram.buckets.tolist(), histogram.total) == ([9000, 0, 3], 9033)


def test_the_rules_and_the_scrape_configuration():
    promtool("check", "config", DATA / "configs/prometheus/prometheus.yml")
    promtool("test", "rules", Path(__file__).with_name("rules_test.yml"))


def test_counters_start_at_zero_and_every_metric_is_in_the_manual(tmp_path):
    with Sender() as sender, Daemon(tmp_path, sender.source, config=CONFIG) as daemon:
        metric, text = daemon.scrape(), http_get(f"{daemon.url}/metrics")[1]
    page = (DATA / "docs/how-to/monitoring.md").read_text()
    for name, kind in re.findall(r"# TYPE streamdet_(\w+) (\w+)", text):
        assert f"`{name}" in page
        assert kind != "counter" or metric(name) == 0
    assert metric("alarms_total", sensor=NAME, gas="CO", level="high") == 0
    promtool("check", "metrics", text=text)


def test_conditions_and_doubts_are_metrics_that_the_dashboards_use(tmp_path):
    air = {"temperature_k": 301.5, "pressure_atm": 0.82, "light": 0.75}
    air |= {"ambiguous": np.array(GASES) == "CO", "candidates": (Candidate(NAME, 212),)}
    with Rig(tmp_path, "gases.CO = {low.ppm_8h = 35, high.ppm = 200}") as rig, rig.lock:
        rig.see(0, CO=960, fields=air), rig.see(30, CO=960, reasons=["clipped"], fields=air)
        rig.dispatcher.set_zero_time(0, time.time_ns() - 10**13)
        nothing = Snapshot(Counts(), 0, 1, {}, GASES, np.zeros((1, len(GASES)), int), True, None)
        text = b"".join(rig.output("MetricsOutput").render(nothing)).decode()
    promtool("check", "metrics", text=text)
    found = {
        (sample.name.removeprefix("streamdet_"), *list(sample.labels.values())[1:]): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    expected = {
        ("temperature_kelvin",): 301.5,
        ("pressure_atm",): 0.82,
        ("light_ratio",): 0.75,
        ("candidate_ppm", NAME): 212,
        ("alarm_ambiguous", "CO"): 1,
        ("average_ppm", "CO", "15min"): 32,
        ("average_ppm", "CO", "8h"): 1,
        ("sensor_reason", "clipped"): 1,
    }
    assert found.items() >= expected.items()
    assert found["zero_age_seconds",] == pytest.approx(10_000, abs=60)
    for name, *_ in (*expected, ["zero_age_seconds"]):
        assert f"streamdet_{name}{{" in str(PANELS)


def test_the_dashboards_fit_grafanas_schemas(shared):
    def validate(value, schema, definition):
        document = json.loads((shared / f"grafana-schemas/{schema}.jsonschema.json").read_text())
        if definition in document["definitions"]:
            document["$ref"] = f"#/definitions/{definition}"
            jsonschema.Draft7Validator(document).validate(value)
        else:
            assert not value

    for dashboard in DASHBOARDS:
        validate(dashboard, "dashboard", "Dashboard")
    for panel in PANELS:
        schema, defaults = panel["type"].replace("-", ""), panel["fieldConfig"]["defaults"]
        validate(panel["options"], schema, "Options")
        validate(defaults.get("custom"), schema, "FieldConfig")
        assert defaults["unit"] and defaults["thresholds"]
        for target in panel["targets"]:
            validate(target, "prometheus", "Dataquery")


class Prometheus:
    """The shipped configuration, hurried and pointed at one daemon."""

    def __init__(self, folder, daemon):
        config = yaml.safe_load((DATA / "configs/prometheus/prometheus.yml").read_text())
        config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        config["rule_files"] = [str(DATA / "configs/prometheus/rules.yml")]
        config["scrape_configs"][0]["static_configs"][0]["targets"] = [daemon.url[7:]]
        (folder / "p.yml").write_text(yaml.safe_dump(config))
        command = [tool("prometheus"), "--config.file=p.yml", "--storage.tsdb.path=data"]
        self._log = folder / "p.log"
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                [*command, "--web.listen-address=127.0.0.1:0"], cwd=folder, stderr=log
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    def query(self, expression):
        """Labels and value of each series that has a number, with Grafana's variables at All."""
        pattern = r'(?s)"Listening on" address=(\S+).*Server is ready'
        address = wait_for(lambda: re.search(pattern, self._log.read_text()), self._log.read_text)
        expression = re.sub(r"\$\w+", ".*", expression.replace("$__rate_interval", "20s"))
        query = urlencode({"query": expression})
        status, text = http_get(f"http://{address[1]}/api/v1/query?{query}")
        assert status == 200, text
        series = [(s["metric"], float(s["value"][1])) for s in json.loads(text)["data"]["result"]]
        return [(labels, value) for labels, value in series if math.isfinite(value)]


def test_every_panel_has_data_and_the_dead_show_as_dead(tmp_path):
    air, done = spectra(load_model(), {"CO": 500}, 1000, 30, 0), threading.Event()
    queries = {p["title"]: [target["expr"] for target in p["targets"]] for p in PANELS}
    with (
        Sender() as sender,
        Daemon(tmp_path, sender.source, config=CONFIG) as daemon,
        Prometheus(tmp_path, daemon) as prometheus,
    ):

        def stream():
            sender.send(air[:20], sensor=1)
            while not done.wait(0.02):
                sender.send(air[sender.sent[0] % len(air)])

        def by_sensor(title):
            return {s["sensor"]: value for s, value in prometheus.query(queries[title][0])}

        (thread := threading.Thread(target=stream)).start()
        try:
            for title, expressions in queries.items():
                for expression in expressions:
                    wait_for(
                        lambda e=expression: prometheus.query(e) or OCCASIONAL.search(e), title
                    )
            for variable in (v for d in DASHBOARDS for v in d["templating"]["list"][1:]):
                selector, label = re.match(
                    r"label_values\((.*), (\w+)\)", variable["query"]
                ).groups()
                assert label in prometheus.query(selector)[0][0]
            wait_for(lambda: prometheus.query('ALERTS{alertname="StreamdetGasHigh",gas="CO"}'))
            wait_for(lambda: by_sensor("Fleet status") == {NAME: 0, "1": 4})
            assert by_sensor("Standing alarms by gas") == {NAME: 3, "1": 3}
            for title in ("$gas against its limits", "Signal to noise", "Residual"):
                assert list(by_sensor(title)) == [NAME]
            promtool("check", "metrics", text=http_get(f"{daemon.url}/metrics")[1])
        finally:
            done.set()
            thread.join()
        daemon.kill()
        wait_for(lambda: by_sensor("Fleet status") == {NAME: 5, "1": 5})
        assert prometheus.query(queries["Standing alarms"][0]) == []
        wait_for(lambda: prometheus.query('ALERTS{alertname="StreamdetDaemonDown"}'))
        assert prometheus.query('ALERTS{alertname="StreamdetGasHigh",gas="CO"}')
        assert prometheus.query(queries["Daemons offline"][0]) == [({}, 1)]


def test_scraping_many_sensors_costs_no_frame(tmp_path):
    air = spectra(load_model(), {}, 203, 30, 0)
    with Sender() as sender, Daemon(tmp_path, sender.source) as daemon:
        for sequence in range(3):
            sender.send_bytes(encode_frames(air[sequence:][:200], range(200), sequence))

        def scrape_when_done():
            text = http_get(f"{daemon.url}/metrics")[1]
            return "frames_processed_total 600.0" in text and text

        text = wait_for(scrape_when_done)
        assert text.count('{sensor="') - text.count("sensor_reason{") == 70 * 200
