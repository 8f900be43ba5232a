import base64
import csv
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxwarranty as jw
from jaxwarranty.cli.main import main
from jaxwarranty.io import plots
from jaxwarranty.io.report.page import recommendation, report

MARKUP = "<b id=evil>$x^$</b>"
LIFE = 'lifetime = { type = "weibull", scale = 4, shape = 2 }\n'
COVER = 'coverage = { type = "interval", age = 3 }\n'
MINIMAL = LIFE + COVER + 'repair = { type = "minimal" }\n'
FITTED = f"""
data = {{ file = "a&b.csv", age = "{MARKUP} age", status = "failed" }}
lifetime = {{ type = "weibull" }}
{COVER}
repair = {{ type = "kijima-2", degree = 0.1 }}
cost = {{ type = "linear", fixed = 100, per_degree = 20 }}
forecast = {{ period = 1, sales = [50] }}
strategies."<script>document.title='run'</script>{MARKUP}" = {{ type = "kijima-2", degree = 0.5 }}
"""


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as stopped:
        main([str(argument) for argument in arguments])
    return stopped.value.code, *capsys.readouterr()


def study(folder, text):
    (path := folder / "study.toml").write_text(text)
    return path


def test_forecast_flags_override_the_table(tmp_path, capsys):
    path = study(tmp_path, MINIMAL + "forecast = { ages = [1], counts = [160], period = 2 }")
    table = tmp_path / "out.csv"
    code, out, _ = run(capsys, "forecast", path, "--period", 1, "--json", "--csv", table)
    keys = json.loads(out)
    assert (code, keys["status"], keys["exact"]) == (0, "converged", True)
    assert keys["claims"] == pytest.approx([30, 50])
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert [row["cumulative_claims"] for row in rows] == ["30", "80"]
    code, out, _ = run(capsys, "forecast", path, "--ages", "", "--sales", "16,0")
    assert code == 0
    assert re.search(r"^ +2 +4 ", out, re.MULTILINE)


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        ("{ peroid = 1 }", [], "did you mean 'period'"),
        ("{ ages = [1, 2], counts = [5] }", [], "one entry for each"),
        ("{ counts = [5] }", [], "need ages"),
        ("{ period = 1 }", ["--sales", "1,200"], "not 1,200"),
        ("{ ages = [1] }", ["--csv", "study.toml"], "an input of this run"),
    ],
)
def test_bad_forecasts_are_named(tmp_path, capsys, monkeypatch, table, flags, message):
    monkeypatch.chdir(tmp_path)
    code, _, error = run(
        capsys, "forecast", study(tmp_path, f"{MINIMAL}forecast = {table}"), *flags
    )
    assert code == 2
    assert message in error


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def values(self, attribute):
        return [attrs[attribute] for _, attrs in self.tags if attribute in attrs]

    def check_markup_stayed_text(self):
        assert MARKUP in self.text
        assert not {"script", "b"} & {tag for tag, _ in self.tags}


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("report"), np.random.default_rng(0)
    life, age = 1.5 * random.weibull(2.5, 120), random.uniform(0.2, 2.9, 120)
    rows = [f"{min(x, a):.3f},{int(x < a)}\n" for x, a in zip(life, age, strict=True)]
    (folder / "a&b.csv").write_text(f"{MARKUP} age,failed\n" + "".join(rows))
    return folder / "page.html", report(study(folder, FITTED), folder / "page.html")


def test_the_page_is_whole_and_leads_with_the_cheapest_strategy(written):
    path, found = written
    page = Page(path.read_text(encoding="utf-8"))
    sections = [attrs["id"] for tag, attrs in page.tags if tag == "section"]
    assert " ".join(sections) == (
        "recommendation claims probability checks cost strategies policy forecast sensitivity "
        "assumptions"
    )
    assert float(found.chosen.result.cost) == pytest.approx(
        min(float(option.result.cost) for option in found.options.values()), rel=1e-4
    )
    assert recommendation(found) in page.text
    assert f"{found.forecast.reserve:,.0f}" in page.text
    assert all(link.startswith(("data:", "#")) for link in page.values("src") + page.values("href"))
    page.check_markup_stayed_text()
    pictures = [base64.b64decode(source.split(",")[1]) for source in page.values("src")]
    assert MARKUP in "".join(ElementTree.fromstring(pictures[0]).itertext())


def test_markup_stays_text_in_a_browser(written, tmp_path):
    # Ubuntu 24.04 lets Chrome have its sandbox, but not a Chromium from elsewhere.
    browsers = map(shutil.which, ("google-chrome", "chromium", "chromium-browser"))
    if not (browser := next(filter(None, browsers), None)):
        pytest.skip("neither google-chrome nor chromium is on PATH")
    quiet = "gpu", "quic", "background-networking", "component-update", "sync"
    flags = ["--headless", "--no-first-run", *(f"--disable-{name}" for name in quiet)]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags, f"--user-data-dir={tmp_path}", "--dump-dom", written[0].as_uri()]
    html = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    assert "<title>Warranty report: study</title>" in html
    Page(html).check_markup_stayed_text()


def test_plots_show_the_figures_they_are_given(written, tmp_path):
    found = written[1]
    line, star = plots.plot_cost(found.optimum, found.study.bounds).lines
    assert line.get_ydata().min() == pytest.approx(star.get_ydata()[0], rel=2e-3)
    ax = plots.plot_probability(found.study.claims, found.study.warranty.lifetime)
    ages, heights = ax.lines[1].get_data()
    life = found.study.warranty.lifetime
    np.testing.assert_allclose(heights, life.shape * np.log(ages / life.scale), atol=1e-6)
    plots.save_plot(tmp_path / "map.PNG", plots.plot_policy, found.policy)
    with pytest.raises(jw.InputError, match="must end in"):
        plots.save_plot(tmp_path / "map.doc", plots.plot_policy, found.policy)
    assert [path.read_bytes()[1:4] for path in tmp_path.iterdir()] == [b"PNG"]


def test_a_simulated_repair_with_no_data_leaves_sections_out(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = LIFE + COVER + 'repair = { type = "intensity-reduction", degree = 1 }'
    code, out, _ = run(capsys, "report", study(tmp_path, text), "--json")
    keys = json.loads(out)
    assert (code, keys["file"], keys["strategy"]) == (0, "study.html", "current repairs")
    assert set(keys["left_out"]) == {
        "claims",
        "probability",
        "cost",
        "policy",
        "forecast",
        "sensitivity",
    }
    assert "current repairs (simulated)" in (tmp_path / "study.html").read_text(encoding="utf-8")
