"""A dealer system's export: its parts, money, dates, groups, and impossible rows."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.read import read_claims

nan = np.nan
SALES = (
    "VIN,Model,Power,Built,In-service date,Scrap date,Comment|A1,X,90,2023-12-01,2024-01-01,,ok|"
    "B2,Y,120,2023-12-02,2024-02-01,2024-06-01,|C3,x,,2024-01-03,2024-03-01,,"
)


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


def days(dates):
    return dates.astype(str).tolist()


def test_every_column_reaches_the_record(read):
    claims = read(
        "Chassis,Failure date,Claim date,Job type,Part no,Causal part,Kosten|"
        'A1,2024-02-01,2024-02-09,Warranty,77,Pump,"1.200,50 €"|'
        'A1,2024-03-01,2024-03-01,Scheduled service,12,Oil,"80,00 €"'
    )
    assert claims.age.tolist() == [31, 60, 365, 121, 305]
    assert claims.component.tolist() == ["Pump", "", "", "", ""]
    assert_array_equal(claims.amount, [1200.5, 80, nan, nan, nan])
    assert (claims.service.tolist(), claims.retired.tolist()) == ([0, 1, 0, 0, 0], [0, 0, 0, 1, 0])
    assert days(claims.date[1:]) == ["2024-03-01", "2024-12-31", "2024-06-01", "2024-12-31"]
    assert days(claims.report_date[:2]) == ["2024-02-09", "NaT"]
    assert days(claims.build_date[2:]) == ["2023-12-01", "2023-12-02", "2024-01-03"]
    assert list(claims.covariates) == ["Model", "Power"]
    assert claims.covariates["Model"].tolist() == ["X", "X", "X", "Y", "X"]
    assert_array_equal(claims.covariates["Power"], [90, 90, 90, 120, nan])
    assert (str(claims.export_date), claims.age_unit, claims.warnings) == ("2024-12-31", "days", ())


def test_options_override_the_usual_names(read):
    claims = read(
        "vin,date,a,b,c,d,part|A1,2024-02-01,fan,5,7,2024-02-03,x",
        component="a",
        amount="b,c",
        report_date="d",
        retirement_date=False,
        covariate_columns=["Power"],
    )
    assert (claims.component[0], claims.amount[0], claims.retired) == ("fan", 12, None)
    assert (str(claims.report_date[0]), list(claims.covariates)) == ("2024-02-03", ["Power"])


LINES = (
    "RO #,VIN,Service Date,Mileage,Part Description,Qty,Labor $,Parts $|"
    '10,A1,2024-02-01,900,Pump,1,$50.00,"$1,200.00"|10,A1,2024-02-01,,Belt,2,$0.00,$15.00|'
    "10,A1,2024-02-01,900,belt,1,,$5.00|10,A1,2024-02-02,900,,1,$30.00,|"
    "11,B2,2024-03-01,500,Pump,1,$50.00,$100.00|11,B2,2024-04-20,500,Pump,1,($50.00),100.00 CR|"
    "12,C3,2024-05-01,700,Pump,1,$10,$90|13,C3,2024-06-01,,Pump,1,-$5,"
)


def test_an_order_is_one_claim_a_part_less_its_credits(read):
    claims = read(LINES)
    paid = claims.take(claims.failed)
    assert paid.component.tolist() == ["Pump", "Belt", "Pump"]
    assert paid.amount.tolist() == [1250 + 15, 20 + 15, 95]
    assert (paid.age.tolist(), paid.usage.tolist()) == ([31, 31, 61], [900, 900, 700])
    assert (~claims.failed).sum() == 3


@pytest.mark.parametrize(
    ("names", "cells", "amount"),
    [
        ("Amount claimed,Amount paid", "90,80", 80),
        ("Labour cost,Parts cost,Total cost", "10,20,35", 35),
        ("Labour,Parts,Labour hours", "10,20,3", 30),
        ("Cost,Credit", "100,30", 70),
        ("Claim amount", '"USD 1,234"', 1234),
        ("Amount", "-25.5", 25.5),
    ],
)
def test_the_amount_is_what_was_paid(read, names, cells, amount):
    assert read(f"vin,date,{names}|A1,2024-02-01,{cells}").amount[0] == amount


def test_a_fault_in_an_extra_column_warns_unless_it_was_asked_for(read):
    mixed = "vin,date,cost|A1,2024-02-01,$5|C3,2024-04-01,€6"
    assert read(mixed).amount is None
    assert "is not in USD" in read(mixed).warnings[0]
    with pytest.raises(InputError, match="is not in USD"):
        read(mixed, amount="cost")
    claims = read(
        "vin,date,cost,reported|A1,2024-02-01,5,2024-01-01|A1,2024-03-01,TBD,2024-03-02|"
        "A1,2024-04-01,7,"
    )
    assert_array_equal(claims.amount[:3], [5, nan, 7])
    assert days(claims.report_date[:2]) == ["NaT", "2024-03-02"]
    assert len(claims.warnings) == 2


def test_a_unit_whose_claim_was_rejected_survives(read):
    text = (
        "VIN,Sale date,Claim date,Part,Status|A,2024-01-01,2024-02-01,Pump,Approved|"
        "B,2024-01-01,2023-02-01,Pump,Denied|C,2024-01-01,,,"
    )
    with pytest.raises(InputError, match="--approved Approved"):
        read(text, None)
    claims = read(text, None, approved="approved")
    assert (claims.age.tolist(), claims.failed.tolist()) == ([31, 365, 365], [1, 0, 0])


def test_lines_without_an_order_and_credits_without_a_minus(read):
    claims = read(
        "vin,date,line,type,part,amount|A1,2024-03-05,1,Claim,Pump,50|"
        "A1,2024-03-05,2,Claim,Pump,20|A1,2024-04-05,1,Credit,Pump,30"
    )
    assert claims.amount[claims.failed].tolist() == [40]


def test_a_database_has_its_own_ways_to_say_no_date(read):
    claims = read("sold,claim date|2024-01-01,9999-12-31|2024-01-01,2024-01-11", None)
    assert claims.age.tolist() == [365, 10]


def test_only_keeps_the_units_of_a_group(read):
    text = "vin,date|A1,2024-02-01|B2,2024-03-01"
    assert read(text, only="model=x").age.tolist() == [31, 365, 305]
    assert read(text, only=["Model=X,Y", "Power=120"]).age.tolist() == [29, 121]
    for only, message in (
        ("Model=Z", "'X', 'Y'"),
        ("X", "COLUMN=VALUE"),
        ("Model=Y,Power=90", "fewer"),
    ):
        with pytest.raises(InputError, match=message):
            read(text, only=only)


def test_a_pending_claim_counts_but_has_no_amount_yet(read):
    claims = read(
        "vin,date,paid,claim status|"
        "A1,2024-02-01,0,Pending|A1,2024-03-01,0,Closed|A1,2024-04-01,7,Paid"
    )
    assert_array_equal(claims.amount[claims.failed], [nan, 0, 7])


def test_ages_at_claims_beside_sale_dates(read):
    claims = read("sold,days,km|2024-01-01,10,50|2024-01-01,,", None)
    assert (claims.age.tolist(), claims.usage[0], str(claims.date[0])) == (
        [10, 365],
        50,
        "2024-01-11",
    )


def test_one_row_a_unit_with_modes_and_retirements(read):
    claims = read(
        "Serial,Model,Installed,Failed,Retired,Mode|1,K,2024-01-01,2024-02-01,,leak|"
        "2,K,2024-01-01,,2024-03-01,|3,L,2024-01-01,,,",
        None,
    )
    assert (claims.age.tolist(), claims.retired.tolist()) == ([31, 60, 365], [0, 1, 0])
    assert claims.component.tolist() == ["leak", "", ""]
    assert list(claims.covariates) == ["Model"]
    for text in ("mode|5,wear|6,Suspended|7,surge", "cause wear,cause surge|5,1,0|6,0,0|7,0,1"):
        modes = read(f"age,{text}", None).component
        assert [mode.removeprefix("cause ") for mode in modes] == ["wear", "", "surge"]


def test_files_join_on_ids_of_any_name_and_unsold_units_count_from_shipment(read):
    sales = "FIN,ship date,sale date|A1,2024-01-01,2024-02-01|B2,2024-01-01,"
    claims = read("Fahrzeug,Repair date|A1,2024-03-01", sales)
    assert claims.age.tolist() == [29, 334, 365]
    assert days(claims.sale_date) == ["2024-02-01", "2024-02-01", "NaT"]


def test_dates_under_unknown_names_are_told_by_their_order(read):
    sales = "Vehicle,Line-off,Übergabe,Cover ends|U1,2023-12-01,2024-01-01,2027-01-01"
    claims = read("Vehicle,Keyed,Workshop day,System|U1,2024-03-09,2024-03-01,ECU", sales)
    found = (claims.build_date, claims.sale_date, claims.date, claims.report_date)
    assert [str(dates[0])[5:] for dates in found] == ["12-01", "01-01", "03-01", "03-09"]
    assert (claims.component[0], len(claims.warnings)) == ("ECU", 3)  # two by place; the terms
    doubted = read("vin,Claim date,Workshop day|A1,2024-03-09,2024-03-01")
    assert '--claim-date "Workshop day"' in doubted.warnings[0]


def test_a_shared_column_splits_sales_by_month(read):
    claims = read(
        "Sale month,Model,Claim date|"
        "2024-01,X,2024-03-01|2024-01,Y,2024-04-01|2024-01,Y,2024-04-02",
        "Month,Model,Units sold|2024-01,X,100|2024-01,Y,50",
    )
    assert claims.count.tolist() == [1, 1, 1, 99, 48]
    assert claims.covariates["Model"].tolist() == ["X", "Y", "Y", "X", "Y"]


FAULTY = (
    "Claim No,VIN,Repair Date,Odometer|1,A1,2023-02-01,9|2,Z9,2024-03-01,5|3,C3,2024-05-01,700|"
    "3,C3,2024-05-01,700|4,C3,2024-06-01,900000|5,C3,2024-07-01,1400|6,C3,2024-08-01,1800|"
    "7,B2,2024-07-01,70"
)


def test_impossible_rows_are_listed_together_and_can_be_set_aside(read, tmp_path):
    sales = SALES + "|A1,X,90,2023-12-01,2024-05-01,,"
    with pytest.raises(InputError) as error:
        read(FAULTY, sales)
    problems = [
        "sold twice",
        "is not in",
        "before the unit's sale",
        "retirement",
        "repeats",
        "fall",
    ]
    assert [problem for problem in problems if problem not in str(error.value)] == []
    assert "--set-aside" in str(error.value)

    claims = read(FAULTY, sales, set_aside=tmp_path / "aside.csv")
    assert claims.usage[claims.failed].tolist() == [700, 1400, 1800]
    assert any("set aside 5 of 8 rows" in note for note in claims.notes)
    assert any("were set aside" in warning for warning in claims.warnings)
    listed = list(csv.DictReader((tmp_path / "aside.csv").read_text().splitlines()))
    found = sorted((row["file"][0], int(row["row"]), row["VIN"]) for row in listed)
    assert found == [
        *[("c", 2, "A1"), ("c", 3, "Z9"), ("c", 5, "C3"), ("c", 6, "C3"), ("c", 9, "B2")],
        ("s", 5, "A1"),
    ]


@pytest.mark.parametrize("name", ["claims.csv", "sales.csv"])
def test_rows_are_never_set_aside_into_an_input(read, tmp_path, name):
    with pytest.raises(InputError, match="it is an input"):
        read(FAULTY, set_aside=tmp_path / name)
    assert (tmp_path / name).read_text().startswith(("Claim No", "VIN"))


def test_many_faults_are_a_misreading_and_cannot_be_set_aside(read, tmp_path):
    text = "vin,date|A1,2024-02-01" + "".join(f"|Z{i},2024-02-01" for i in range(20))
    with pytest.raises(InputError, match="too many to set aside"):
        read(text, set_aside=tmp_path / "aside.csv")
    assert not (tmp_path / "aside.csv").exists()


@pytest.mark.parametrize(("sold", "warns"), [("2024-01-01", False), ("2023-06-01", True)])
def test_sale_dates_that_disagree_are_named(read, sold, warns):
    claims = read(f"VIN,Sale date,Repair date|A1,{sold},2024-02-01")
    assert claims.age[claims.failed].tolist() == [31]
    assert any("differs from 'In-service date'" in text for text in claims.warnings) == warns
