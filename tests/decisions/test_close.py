"""A quarter's close on simulated exports: roll-forward, reconciliation, rates and the workbook."""

from dataclasses import replace

import jax
import numpy as np
import openpyxl
import pytest
from exports import COVER, TODAY, YEAR, analyzed, fleet, known_on, outlook, outstanding

import jaxwarranty as jw
from jaxwarranty.io.sheets import write_workbook

SINCE = np.datetime64("2025-09-30")


@pytest.fixture(scope="module")
def claims():
    return fleet({"pump": 0.5, "fan": 0.6}, lag=25, days=1200)[0]


@pytest.fixture(scope="module")
def closed(claims):
    return analyzed(claims, since=SINCE, discount_rate=0.05)


def test_the_roll_forward_adds_up_from_the_answer_of_its_day(claims, closed):
    total, parts = closed.roll_forward.total, closed.roll_forward.parts
    for line in (total, *parts.values()):
        moves = line.new_units - line.paid + line.unwinding + line.change_in_estimate
        assert line.opening + moves == pytest.approx(line.closing)
        assert sum(line[-3:]) == pytest.approx(line.change_in_estimate)
    assert np.sum(list(parts.values()), axis=0) == pytest.approx(total)
    assert total.closing == pytest.approx(closed.outstanding.cost)
    then = outstanding(known_on(claims, SINCE), discount_rate=0.05)
    assert total.opening == pytest.approx(then.cost, rel=1e-6)
    assert total.paid == pytest.approx(claims.amount[claims.report_date > SINCE].sum())
    sold = (~claims.failed & (claims.sale_date > SINCE)).sum()
    assert total.new_units == pytest.approx(sold * closed.accrual.cost, rel=0.03)
    assert 0.85 < total.unwinding / (total.opening * (1.05 ** (92 / YEAR) - 1)) < 1
    assert abs(total.change_in_estimate) < 0.04 * total.opening


def test_a_step_in_prices_moves_the_estimate_through_prices(claims):
    dearer = replace(claims, amount=claims.amount * np.where(claims.date > SINCE, 1.4, 1))
    total = analyzed(dearer, since=SINCE).roll_forward.total
    assert total.from_prices == pytest.approx(0.4 * total.opening, rel=0.2)
    assert abs(total.from_claims) < 0.04 * total.opening


def test_given_rates_act_from_the_day_of_each_repair():
    claims = fleet({"fan": 1.0})[0]
    plain, rated = (outlook(claims, **x) for x in ({}, {"inflation": 0.08, "discount_rate": 0.03}))
    left, rate = 3 - claims.age[~claims.failed], np.log(1.08 / 1.03)
    costs = [x.expected(x.slots())[1].sum() for x in (plain, rated)]
    assert costs[1] / costs[0] == pytest.approx(
        np.expm1(rate * left).sum() / rate / left.sum(), rel=0.005
    )


def test_goodwill_and_campaigns_are_apart_and_every_amount_has_a_line(claims):
    random = np.random.default_rng(0)
    kinds = random.choice(["warranty", "goodwill", "campaign"], claims.age.size, p=[0.8, 0.1, 0.1])
    typed = replace(
        claims,
        claim_type=np.where(claims.failed, kinds, ""),
        recovery=claims.amount * 0.2 * (claims.component == "fan"),
        left_out={"rejected": (3, 250.0)},
    )
    found = analyzed(typed, jw.Interval(2.9), as_of=SINCE)
    lines = {line.name: line for line in found.reconciliation}
    assert [*lines] == [
        "modelled",
        "campaign",
        "goodwill",
        "outside the cover",
        f"reported after {SINCE}",
        "rejected",
    ]
    assert sum(line.amount for line in lines.values()) == pytest.approx(
        np.nansum(claims.amount) + 250
    )
    known = claims.report_date <= SINCE
    assert lines["goodwill"].amount == pytest.approx(
        claims.amount[known & (kinds == "goodwill")].sum()
    )
    assert lines["modelled"].amount == pytest.approx(
        sum(x.known_cost for x in found.components.values())
    )
    assert found.recovery == pytest.approx(0.2 * found.components["fan"].cost)
    alone = outstanding(
        known_on(claims.take(~claims.failed | (kinds == "warranty")), SINCE),
        coverage=jw.Interval(2.9),
    )
    assert found.outstanding.cost == pytest.approx(alone.cost)


def test_todays_unit_has_the_fix_and_the_fleet_has_not():
    claims = fleet({"fan": 1.2}, days=1100, keep=lambda *x: np.where(x[3] >= -549, 0.25, 1))[0]
    found = analyzed(claims)
    assert found.accrual.cost == pytest.approx(30, rel=0.1)
    assert jw.solve(found.current).cost == pytest.approx(found.accrual.cost, rel=0.02)
    stated = jw.forecast(found.current, claims, changes=found.changes, **found.settings)
    assert stated.expected_cost == pytest.approx(found.outstanding.cost, rel=0.03)


def test_stated_changes_give_the_closed_form():
    claims = fleet({"fan": 0.5}, units=2000)[0]
    model = jw.Warranty(jw.Exponential(6), COVER, jw.Minimal(), jw.LinearCost(100))
    changes = [
        {"kind": "step", "start": "2025-01", "size": 0.25},
        {"kind": "window", "start": "2024-01", "end": "2024-03", "mode": {"scale": 4, "shape": 2}},
        {"kind": "shift", "start": "2027-01", "size": 0.5},
        {"kind": "price", "start": "2026-01", "end": "2030-01", "size": 1.1},
    ]
    ahead = jw.forecast(
        model, replace(claims, component=None), changes=changes, period="year", sales=[500]
    )
    ages, sold = (
        np.r_[x[~claims.failed], [y] * 500] for x, y in ((claims.age, 0), (claims.sale_date, TODAY))
    )
    lot = (sold >= np.datetime64("2024-01-01")) & (sold < np.datetime64("2024-04-01"))
    reached = np.minimum(ages + np.r_[0, ahead.ends][:, None], 3)
    so_far = (reached / 6 + lot * (reached / 4) ** 2) @ np.where(
        sold >= np.datetime64("2025-01-01"), 1, 4
    )
    assert ahead.claims.expected == pytest.approx(np.diff(so_far) * [1, 0.5, 0.5], rel=0.005)
    assert ahead.cost.expected == pytest.approx(110 * ahead.claims.expected)

    def total(scale):
        return ahead.expected_for(jw.with_values(model, {"lifetime.scale": scale})).claims.sum()

    assert jax.grad(total)(6.0) == pytest.approx((total(6.001) - total(5.999)) / 0.002, rel=1e-5)
    for wrong, words in ({"kind": "stop"}, "step"), ({"kind": "step", "start": "May"}, "2024-09"):
        with pytest.raises(jw.InputError, match=words):
            jw.forecast(model, claims, changes=[wrong])


def test_a_record_of_repair_or_replace_is_used_as_known():
    random, units = np.random.default_rng(0), 12_000
    today, age, virtual, rows = random.integers(1, 1200, units) / YEAR, *np.zeros((2, units)), []
    for _ in range(8):
        gap = np.sqrt(virtual**2 + 9 * random.exponential(size=units)) - virtual
        age, replaced = age + gap, random.random(units) < 0.4
        virtual = (virtual + gap) * ~replaced
        seen = np.flatnonzero(age < np.minimum(today, 3))
        rows.append((seen, age[seen], replaced[seen]))
    unit, age, replaced = map(np.concatenate, zip(*rows, strict=True))
    owner = np.r_[unit, np.arange(units)]
    claims = jw.Claims(
        np.r_[age, today],
        failed=np.arange(owner.size) < unit.size,
        unit=owner,
        action=np.r_[np.where(replaced, "replace", "repair"), [""] * units],
        amount=np.r_[100 + 50.0 * replaced, [np.nan] * units],
        sale_date=TODAY - np.round(today * YEAR).astype("m8[D]")[owner],
        export_date=TODAY,
        age_unit="years",
    )
    current = analyzed(claims).current
    assert current.repair == jw.BrownProschan(replaced.mean())
    assert (current.cost.fixed, current.cost.per_degree) == pytest.approx((100, 50), rel=0.01)
    assert (current.lifetime.scale, current.lifetime.shape) == pytest.approx((3, 2), rel=0.04)


def test_the_workbook_holds_numbers_as_numbers_and_text_as_text(closed, tmp_path):
    name = '=HYPERLINK("x")'
    found = replace(
        closed,
        warranty=None,
        fit=None,
        components={name: closed.components["pump"]},
        spares=closed.spares._replace(parts={name: closed.spares.parts["pump"]}),
        claims=replace(closed.claims, selection="market = EU"),
    )
    write_workbook(found, tmp_path / "close.xlsx")
    book = openpyxl.load_workbook(tmp_path / "close.xlsx")
    wanted = "Summary Roll-forward Parts Payments Alerts Reconciliation Assumptions".split()  # noqa: SIM905
    assert {*wanted, "Spare parts"} < set(book.sheetnames)
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells if cell.value == name} == {"s"}
    assert all("only for market = EU" in sheet["A1"].value for sheet in book)

    def row(sheet, label):
        return next(x[1:] for x in book[sheet].iter_rows(values_only=True) if x[0] == label)

    assert row("Summary", "best estimate of the cost") == pytest.approx(closed.outstanding[3:])
    assert row("Roll-forward", "closing best estimate")[0] == pytest.approx(closed.outstanding.cost)
    payments = [x[4] for x in book["Payments"].iter_rows(min_row=5, values_only=True)]
    assert sum(payments) == pytest.approx(closed.outstanding.cost)
    _, expected, low, high = row("Spare parts", name)
    assert low < expected < high
    assert closed.spares.parts["pump"][0, :3].sum() == pytest.approx(
        closed.forecast.components["pump"].claims[0]
    )

    with pytest.raises(jw.InputError, match=r"\.xlsx"):
        write_workbook(found, tmp_path / "close.csv")
    assert [path.name for path in tmp_path.iterdir()] == ["close.xlsx"]
