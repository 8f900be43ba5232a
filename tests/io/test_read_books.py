"""What finance needs of an export: types, recoveries, terms, selections, and a total that ties."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.io.claims.read import read_claims

nan = np.nan
SALES = (
    "VIN,Sale date,Market,Material,Warranty months,Warranty miles|A1,2020-01-01,EU,iron,24,|"
    'B2,2024-02-01,US,plastic,36,"60,000"|C3,2024-03-01,US,iron,36,unlimited'
)
CLAIM = "VIN,Repair date,Odometer (km)|A1,2024-02-01,900"
PLAIN = {"covariate_columns": "Market"}


@pytest.fixture
def read(tmp_path):
    def read(text, sales=SALES, **options):
        """Lines end in |."""
        (tmp_path / "claims.csv").write_text(text.replace("|", "\n"), "utf-8")
        if sales:
            options["sales"] = tmp_path / "sales.csv"
            options["sales"].write_text(sales.replace("|", "\n"), "utf-8")
        return read_claims(tmp_path / "claims.csv", export_date="2024-12-31", **options)

    return read


def codes(claims):
    return [warning.code for warning in claims.warnings]


def test_types_recoveries_and_actions_follow_the_lines_of_an_order(read):
    claims = read(
        "VIN,Claim no,Repair date,Part,Claim type,Repair action,Paid,Supplier recovery|"
        "A1,R1,2024-02-01,Pump,Warranty,Repaired,100,30|A1,R1,2024-02-01,Pump,Warranty,Exchange,20,5|"
        "A1,R1,2024-02-01,Pump,Goodwill,,50,|A1,R1,2024-02-01,Labour,,,8,|"
        "B2,R2,2024-05-01,Fan,Safety recall,Repair,70,0|B2,R2,2024-06-01,Fan,Credit,,10,|"
        "C3,R3,2024-05-01,Fan,Dealer,Other,5,",
        **PLAIN,
    )
    failed = claims.take(claims.failed)
    assert failed.claim_type.tolist() == ["warranty", "goodwill", "campaign", ""]
    assert failed.action.tolist() == ["replace", "", "repair", ""]
    assert_array_equal(failed.amount, [128, 50, 60, 5])
    assert_array_equal(failed.recovery, [35, nan, 0, nan])
    assert [w.fields["values"] for w in claims.warnings if "types" in w.code] == [["Dealer"]]


def test_a_minus_subtracts_and_the_recovery_is_not_counted_twice():
    table = {"age": [1, 2, 3], "parts_cost": [100] * 3, "supplier_recovery": [70, 70, 110]}
    gross = read_claims(table, amount="parts_cost")
    assert (gross.amount.tolist(), gross.recovery.tolist()) == ([100] * 3, [70, 70, 110])
    for more in ({}, {"recovery": "supplier_recovery"}):
        net = read_claims(table, amount="parts_cost,-supplier_recovery", **more)
        assert (net.amount.tolist(), net.recovery) == ([30, 30, 0], None)
        assert (net.left_out, codes(net)) == ({"credits": (1, -10)}, ["credits-exceed-claims"])
    unsure = read_claims({"age": [1, 2], "net cost": [30, 30], "recovered": [70, 70]})
    assert (unsure.recovery, codes(unsure)) == (None, ["column-left-out"])


def test_limits_come_in_the_units_of_the_claims(read):
    claims = read(
        CLAIM, age_unit="years", age_limit="warranty_months", usage_limit="Warranty miles"
    )
    assert claims.age_limit.tolist() == [2, 2, 3, 3]
    assert_allclose(claims.usage_limit, [nan, nan, 96560.64, nan])
    assert (list(claims.covariates), claims.warnings) == (["Market", "Material"], ())
    ends = "VIN,Sale date,Warranty end date,Cover|A1,2024-01-01,2025-01-01,1|B2,2024-01-01,,2"
    assert_array_equal(read(CLAIM, ends, age_limit="Warranty end date").age_limit, [366, 366, nan])
    with pytest.raises(InputError, match=r'what unit.*--age-limit "Cover \(months\)"'):
        read(CLAIM, ends, age_limit="Cover")
    assert read(CLAIM, ends, age_limit="Cover (weeks)").age_limit.tolist() == [7, 7, 14]


def test_limits_in_one_table_and_in_sales_without_ids(read):
    one = "Sale date,Claim date,Cover days|2024-01-01,2024-02-01,90|2024-01-01,,30"
    assert read(one, None, age_limit="Cover days").age_limit.tolist() == [90, 30]
    sales = "Sale date,Sold,Market,Cover days|2024-01-01,5,EU,90|2024-01-01,7,US,30"
    claim = "Sale date,Claim date,Market|2024-01-01,2024-01-09,US"
    claims = read(claim, sales, age_limit="Cover days")
    assert (claims.age_limit.tolist(), claims.count.tolist()) == ([30, 90, 30], [1, 5, 6])
    with pytest.raises(InputError, match=r"row 3.*differs among the units of one sale date"):
        read(claim.replace("Market", "Dealer"), sales, age_limit="Cover days")


@pytest.mark.parametrize("cell", ["long", "-1", "0", "unknown"])
def test_a_bad_limit_is_named_with_its_row(read, cell):
    with pytest.raises(InputError, match=r"sales\.csv, row 2, column 'Warranty months'"):
        read(CLAIM, SALES.replace(",24,", f",{cell},"), age_limit="Warranty months")


def test_terms_that_are_missing_or_unused_are_named(read):
    with pytest.raises(InputError, match=r"sales\.csv has no column 'Cover' for age_limit"):
        read(CLAIM, age_limit="Cover")
    with pytest.raises(InputError, match="'Sale date' holds no limits"):
        read(CLAIM, age_limit="Sale date")
    age, usage = read(CLAIM).warnings
    assert (age.code, age.fields["values"]) == ("maybe-terms", ["24", "36"])
    assert (usage.fields["column"], usage.fields["axis"]) == ("Warranty miles", "usage")
    assert read(CLAIM, **PLAIN).warnings == ()


def test_late_records_give_each_unit_its_entry(read):
    sales = "VIN,Sale date,Scrap date|A1,2023-01-01,|B2,2024-02-01,|C3,2020-03-01,2023-06-01"
    claims = read(CLAIM, sales, records_from="2024-01-01")
    assert (claims.age.tolist(), claims.entry.tolist()) == ([396, 730, 334], [365, 365, 0])
    assert "left out 1 units that had left before 2024-01-01" in claims.notes
    with pytest.raises(InputError, match=r"row 2, column 'Repair date'.*before the records begin"):
        read(CLAIM, sales, records_from="2024-03")
    one = "Sale date,Claim date|2023-01-01,2024-02-01|2023-12-01,"
    assert read(one, None, records_from="2024-01-01").entry.tolist() == [365, 31]


def test_only_selects_claims_and_keeps_their_units(read):
    text = "VIN,Sale date,Repair date,Part,Paid|A1,2020-01-01,2024-02-01,Pump,5|"
    text += "B2,2024-02-01,2024-03-01,Fan,7|C3,2024-03-01,2024-04-01,Pump,11"
    claims = read(text, only="part=pump,Market=US")
    assert (claims.age.tolist(), claims.failed.tolist()) == ([334, 31, 305], [0, 1, 0])
    assert claims.selection == "Part = pump and Market = US"
    assert replace(claims.take([0])).left_out == {"not selected": (2, 12)}
    cohorts = "Sale date,Sold|2020-01-01,4|2024-02-01,5|2024-03-01,6"
    claims = read(text, cohorts, only="Part=Fan", unit="none")
    assert claims.count.sum() == 15
    assert set(claims.age[~claims.failed]) == {1826, 334, 305}


def test_claims_refuses_what_the_new_columns_cannot_hold():
    for column in (
        {"claim_type": ["x"]},
        {"action": ["x"]},
        {"recovery": [-1]},
        {"age_limit": [0]},
    ):
        with pytest.raises(InputError, match=f"row 1: {next(iter(column))}"):
            Claims(age=[1], **column)


@pytest.mark.parametrize("layout", ["by id", "by date", "no ids", "dates", "ages", "counts"])
@pytest.mark.parametrize("seed", range(4))
def test_every_amount_of_the_file_is_in_a_row_or_left_out(tmp_path, layout, seed):
    random = np.random.default_rng(seed)
    size = 120
    unit = np.sort(random.integers(0, 60, size))
    sold = np.datetime64("2023-01-01") + np.arange(80) // 20 * 9
    age = 1 + np.arange(size) // 3 * 5
    table = {
        "VIN": np.char.add("V", unit.astype(str)),
        "Claim no": np.char.add("R", (unit * 1000 + age).astype(str)),
        "Part": random.choice(["Pump", "Fan", "Labour"], size),
        "Claim type": random.choice(["Warranty", "Goodwill", "Service"], size, p=[0.7, 0.2, 0.1]),
        "Approval": random.choice(["Paid", "Rejected"], size, p=[0.9, 0.1]),
        "Parts cost": random.integers(100, 9000, size) / 100,
        "Labour cost": random.integers(100, 9000, size) / 100,
    }
    if layout in ("ages", "counts"):
        table["Age"] = age
    else:
        table |= {"Sale date": sold[unit], "Repair date": sold[unit] + age}
        table["Repair date"][seed] -= 400  # before its sale
    credited = np.flatnonzero((table["Approval"] == "Paid") & (np.arange(size) > seed))[::9]
    table = {name: np.append(values, values[credited]) for name, values in table.items()}
    table["Parts cost"][size:] *= -random.choice([0.5, 30], len(credited))
    table["Labour cost"][size:] = 0
    options = {"approved": "Paid", "set_aside": tmp_path / "aside.csv", "only": "Part=Pump"}
    if layout == "ages":
        options["times"] = "ages"
    elif layout == "by id":
        options["sales"] = {"VIN": [f"V{i}" for i in range(80)], "Sale date": sold}
    elif layout in ("by date", "no ids"):
        options["sales"] = {"Sale date": sold[::20], "Sold": [500] * 4}
    if layout in ("no ids", "counts"):
        del table["VIN"]
        options |= {"unit": "none", "covariate_columns": "none"}
    if layout == "counts":
        table["Claim type"][table["Claim type"] == "Service"] = "Recall"
        table["Count"] = random.integers(0, 4, len(table["Age"]))
    claims = read_claims(table, export_date="2024-12-31", **options)
    inside = np.nansum(claims.amount * claims.column("count"))
    outside = sum(amount for _, amount in claims.left_out.values())
    assert inside + outside == pytest.approx(table["Parts cost"].sum() + table["Labour cost"].sum())
    assert claims.left_out["rejected"][0] == (table["Approval"] == "Rejected").sum()
    assert np.isnan(claims.amount[~claims.failed & ~claims.column("service")]).all()
