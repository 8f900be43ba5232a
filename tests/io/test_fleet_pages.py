"""The plots and pages of a fleet, and the way of a misfit to them. Simulated data."""

import numpy as np
import pytest
from alerts import fleet
from matplotlib import dates

import jaxwarranty as jw
from jaxwarranty.io import plots
from jaxwarranty.io.report.analysis import write_analysis

COVER = jw.Interval(3)


def test_each_cohort_has_a_panel_and_a_bad_one_rises_above_its_expected_line():
    claims, months, _ = fleet(1, 10_000, bad=6)
    checks = jw.fit(claims, repair="minimal", coverage=COVER, components=False).checks
    ratios = {}
    for panel in plots.plot_cohorts(checks).child_axes:
        expected, actual = (line.get_ydata()[-1] for line in panel.lines)
        ratios[panel.texts[0].get_text()] = actual / expected
    year, month = map(int, sorted(months)[1].split("-"))
    assert max(ratios, key=ratios.get) == f"{year} Q{(month + 2) // 3}"
    assert max(ratios.values()) > 1.5
    by_age = checks.comparisons[0]
    np.testing.assert_array_equal(plots.plot_comparison(by_age).lines[0].get_ydata(), by_age.actual)
    with pytest.raises(jw.InputError, match="no cohorts"):
        plots.plot_cohorts(jw.fit(jw.Claims(np.arange(1, 40))).checks)


@pytest.mark.slow
def test_past_claims_and_the_forecast_meet_at_the_export():
    claims = fleet(1, 3000, lag=20)[0]
    found = jw.fit(claims, repair="minimal", coverage=COVER, components=False)
    ahead = jw.forecast(found.warranty(COVER), claims, period="quarter", delays=found.delays)
    ax = plots.plot_history(claims, ahead, lag=found.delays.reporting)
    known, late = ([b.get_height() * b.get_width() / 0.88 for b in x] for x in ax.containers)
    assert sum(known) / (365.25 / 4) == pytest.approx(claims.failed.sum())
    assert sum(late) / (365.25 / 4) == pytest.approx(ahead.unreported.claims)
    assert dates.num2date(ax.lines[0].get_xdata()[0]).date().isoformat() == "2026-01-01"


@pytest.mark.slow
def test_the_page_of_an_analysis_has_every_section_and_escapes_names(tmp_path):
    claims, months, _ = fleet(1, 6000, bad=8)
    claims.component[claims.component == "seal"] = "<b>seal $x$"
    write_analysis(jw.analyze(claims, coverage=COVER), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    for section in "history", "parts", "alerts", "repairs", "checks", "backtest", "assumptions":
        assert f'<section id="{section}">' in page
    assert page.count("<img ") >= 6
    assert "&lt;b&gt;seal" in page
    assert "<b>seal" not in page
    assert any(month in page.split('id="alerts"')[1].split("</section>")[0] for month in months)


@pytest.mark.slow
def test_a_misfit_reaches_the_study_solve_forecast_and_the_top_of_the_report(command, tmp_path):
    random = np.random.default_rng(0)
    life = np.where(random.random(3000) < 0.1, 0.1, 4) * random.weibull(3, 3000)
    end = random.uniform(0, 3, life.size)
    rows = [f"{min(t, e):.5f},{int(t < e)}" for t, e in zip(life, end, strict=True)]
    (tmp_path / "claims.csv").write_text("\n".join(["age,failed", *rows]))
    runs = [
        command("fit", "claims.csv", "--age-limit", 3, "-o", "study.toml", "--json"),
        command("solve", "study.toml", "--json"),
        command("forecast", "study.toml", "--json"),
        command("report", "study.toml", "--no-policy", "--json"),
    ]
    assert all("misfit" in [x["code"] for x in run.json["warning_details"]] for run in runs)
    page = (tmp_path / "study.html").read_text()
    assert "does not describe the data" in page.split("</section>")[0]
    assert "The claims stray from the model" in page
